import numpy as np
import pandas as pd
import pytest
from independent import table as simulated

import glmort
from glmort import DataError, ModelError, laws
from glmort.tables import LifeTable, close


@pytest.fixture
def crude():
    return LifeTable.from_experience(simulated("kannisto", seed=1))


@pytest.mark.parametrize("method", ["kannisto", "kannisto_likelihood"])
def test_kannisto_data_are_continued_exactly(method):
    closed = close(LifeTable.from_experience(simulated("kannisto")), method)
    assert closed.closing.params == pytest.approx({"beta": 1e-5, "p": 0.115})
    assert closed.m.loc[50:120].tolist() == pytest.approx(
        list(laws.Kannisto(1e-5, 0.115).hazard(np.arange(50.5, 121)))
    )
    assert (closed.closed, closed.q.index[-1], closed.closing.jump) == (
        True,
        121,
        pytest.approx(0, abs=1e-7),
    )


def test_the_likelihood_uses_an_age_whose_logit_is_undefined():
    data = simulated("kannisto", seed=2, lives=500)
    data.loc[data["age"] == 88, "deaths"] = 0
    with pytest.raises(DataError, match=r"At age 88, the rate is 0.*kannisto_likelihood"):
        close(LifeTable.from_experience(data), "kannisto")
    closing = close(LifeTable.from_experience(data), "kannisto_likelihood").closing
    assert closing.params == pytest.approx(
        glmort.graduate(data, "kannisto", ages=(80, 90)).params.to_dict()
    )


def test_denuit_goderniaux_finds_where_its_curve_starts():
    ages = pd.RangeIndex(40, 101)
    q = pd.Series(np.exp(-1e-3 * (125 - ages) ** 2) * np.where(ages < 66, 1.5, 1), ages)
    q[99] *= 1.01
    closed = close(LifeTable.from_q(q), "denuit_goderniaux", to_age=125)
    assert (closed.closing.from_age, closed.q[65], closed.q.index[-1], closed.q[125]) == (
        66,
        q[65],
        125,
        1,
    )
    assert closed.closing.params["theta3"] == pytest.approx(-1e-3, rel=1e-4)
    assert closed.closing.r_squared.index.tolist() == list(range(50, 86))
    assert close(LifeTable.from_q(q), "denuit_goderniaux", x0=75).closing.fit_ages == (75, 100)


def test_any_fit_closes_a_table_and_blending_spreads_the_jump(crude):
    fit = glmort.graduate(simulated("gompertz"), "gompertz")
    plain, blended = (close(crude, fit, from_age=90, blend=blend) for blend in (0, 4))
    assert plain.q.loc[:89].equals(crude.q.loc[:89])
    assert plain.q.loc[90:120].tolist() == pytest.approx(list(fit.law.q(np.arange(90, 121))))
    assert plain.closing.jump == pytest.approx(fit.law.q(89) / crude.q[89] - 1)
    assert blended.q[87] == pytest.approx(crude.q[87] ** 0.6 * fit.law.q(87) ** 0.4)
    assert (blended.q[85], blended.q[90]) == (crude.q[85], plain.q[90])
    assert abs(blended.closing.jump) < abs(plain.closing.jump) / 3
    assert f"jumps by {plain.closing.jump:+.2%}" in str(plain.closing)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "coale"}, "Close with one of"),
        ({"fit_ages": (95, 105)}, "the table has single ages 50 to 100"),
        ({"to_age": 85}, "from_age is 91"),
        ({"blend": 60}, "blend is 60"),
        ({"x0": 70}, "belong to denuit_goderniaux"),
    ],
)
def test_bad_options(crude, options, message):
    with pytest.raises(ModelError, match=message):
        close(crude, **options)
