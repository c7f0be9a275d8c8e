import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from independent import HAZARDS, TRUTHS
from scipy import integrate

from glmort import ModelError, laws

KINDS = {
    "gompertz": laws.Gompertz,
    "makeham": laws.Makeham,
    "perks": laws.Perks,
    "modified_perks": laws.ModifiedPerks,
    "gompertz_ig": laws.GompertzIG,
    "kannisto": laws.Kannisto,
}


@pytest.mark.parametrize("name", KINDS)
@given(p=st.sampled_from([-0.05, 0, 1e-9, 0.08, 0.13]), age=st.floats(0, 100), t=st.floats(0, 30))
def test_survival_is_the_quadrature_of_the_hazard(name, p, age, t):
    params = {**TRUTHS[name], "p": p}
    law = KINDS[name](**params)
    assert law.hazard(age) == pytest.approx(HAZARDS[name](age, **params), rel=1e-12)
    risk = (
        integrate.quad(lambda s: law.hazard(age + s), 0, t, epsabs=0, epsrel=1e-12)[0]
        if t > 1e-9
        else 0
    )
    assert law.survival(t, age) == pytest.approx(np.exp(-risk), rel=1e-8)
    assert law.survival(0, age) == 1


@pytest.mark.parametrize("name", KINDS)
def test_laws_are_vectorised_immutable_values(name):
    law = KINDS[name](**TRUTHS[name])
    assert law.survival([[1], [1e5], [np.inf]], [60, 70]).round(0).tolist() == [
        [1, 1],
        [0, 0],
        [0, 0],
    ]
    assert {law, KINDS[name](**TRUTHS[name])} == {law}
    with pytest.raises(dataclasses.FrozenInstanceError):
        law.p = 1


def test_impossible_values_are_refused():
    with pytest.raises(ModelError, match="beta = -1"):
        laws.Gompertz(beta=-1, p=0.1)
    with pytest.raises(ModelError, match="negative"):
        laws.Gompertz(beta=1e-5, p=0.1).survival(-1)
