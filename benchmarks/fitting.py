"""The speed of graduation, beside what a Python user would write without glmort.

Run ``python benchmarks/fitting.py [NAME ...]`` with any names from `ROWS`. Each row first checks
that our deviance is no worse than the baseline's.
"""

import subprocess
import sys
import time
import warnings
from functools import partial

from measuring import in_turn, megabytes, row, tables  # isort: skip
import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, special

import glmort

OLD, WHOLE_LIFE = (60, 100), (0, 90)
FORMULA = "~ age + sex + I(year - 2000) + region"


class PlainPerks(sm.families.links.Link):
    """The paper's link, as a user would write it."""

    def __init__(self, a):
        self.a = a

    def __call__(self, rate):
        """Return the linear predictor."""
        return np.log(rate / (self.a - rate))

    def inverse(self, eta):
        """Return the rate."""
        return self.a * special.expit(eta)

    def deriv(self, rate):
        """Return the link's slope."""
        return self.a / (rate * (self.a - rate))


def plain_perks(table):
    """Return the deviance that sm.GLM reaches inside minimize_scalar, with no interval."""
    age, deaths, exposure = (table[name].to_numpy() for name in ("age", "deaths", "exposure"))
    rate, design = deaths / exposure, sm.add_constant(age - 39.5)

    def deviance(log_a):
        family = sm.families.Poisson(PlainPerks(np.exp(log_a)), check_link=False)
        return sm.GLM(rate, design, family=family, var_weights=exposure).fit().deviance

    with warnings.catch_warnings(action="ignore"):
        bounds = np.log([1.001 * rate.max(), 1000])
        return optimize.minimize_scalar(deviance, bounds=bounds).fun


def plain_heligman_pollard(table):
    """Return the deviance that least_squares reaches from ten starts, by finite differences."""
    age, deaths, exposure = (table[name].to_numpy() for name in ("age", "deaths", "exposure"))

    def residuals(logs):
        a, b, c, d, e, f, g, h = np.exp(logs)
        hump = d * np.exp(-e * np.log(np.maximum(age, 1e-9) / f) ** 2)
        expected = exposure * np.log1p(a ** ((age + b) ** c) + hump + g * h**age)
        return np.sign(deaths - expected) * np.sqrt(2 * special.kl_div(deaths, expected).clip(0))

    lower = np.log([1e-12, 1e-12, 1e-4, 1e-12, 0.1, 10, 1e-30, 1])
    upper = np.log([1, 1, 1, 1, 100, 50, 1, 1.5])
    usual = np.log([0.002, 0.02, 0.12, 0.001, 8, 22, 5e-5, 1.1])
    spread = np.array([1, 1, 0.3, 1, 0.7, 0.2, 0.7, 0.01])
    starts = (usual + spread * np.random.default_rng(0).normal(size=(10, 8))).clip(lower, upper)
    with np.errstate(all="ignore"):
        fits = [optimize.least_squares(residuals, x, bounds=(lower, upper)) for x in starts]
    return min(2 * fit.cost for fit in fits)


def each(frame, law):
    return glmort.graduate_each(frame, law, by="table").to_frame().set_index("table")["deviance"]


def one_by_one(fit, frame):
    """Return work that gives each table's deviance."""
    groups = {n: table.drop(columns="table") for n, table in frame.groupby("table")}
    return lambda: pd.Series({n: fit(table) for n, table in groups.items()})


def faster(work, ours, theirs):
    row(
        work, f"{1e3 * ours:.3g} ms", f"{1e3 * theirs:.3g} ms", f"{theirs / ours:.3g} times as fast"
    )


def race(work, ours, plain, frame):
    """Print the times for a table, after checking our deviances against the baseline's."""
    times, (found, theirs) = in_turn(ours, one_by_one(plain, frame), turns=9)
    worse = ~(found[theirs.index] < theirs + 1e-6 * (theirs + 1000))
    if worse.any():
        sys.exit(f"The baseline has a lower deviance on tables {list(theirs.index[worse])}")
    faster(work, *times / [len(found), len(theirs)])


def perks():
    ours = partial(each, tables(OLD), "perks")
    race("Perks in batch, for each table", ours, plain_perks, tables(OLD, 75))


def heligman_pollard():
    ours, plain = partial(each, tables(WHOLE_LIFE, 5), "heligman_pollard"), plain_heligman_pollard
    race("Heligman-Pollard in batch, for each table", ours, plain, tables(WHOLE_LIFE, 75))


def single():
    def one(table):
        fit = glmort.graduate(table, "perks")
        fit.conf_int()
        return fit.deviance

    ours = one_by_one(one, tables(OLD, 15))
    race("One graduate with conf_int", ours, plain_perks, tables(OLD, 75))


def smoothing():
    """R's WH takes 0.027 of the time of a statsmodels age-period-cohort fit on 1,738 cells."""
    age, year = (each.ravel() for each in np.mgrid[55:90, 1965:2015])
    cells = pd.DataFrame({"age": age, "year": year, "cohort": year - age, "exposure": 4e4})
    cells = cells[cells.groupby("cohort")["age"].transform("size") >= 4]
    rate = 3e-5 * np.exp(0.095 * cells["age"] - 0.015 * (cells["year"] - 2000))
    cells["deaths"] = np.random.default_rng(1).poisson(cells["exposure"] * rate)

    def yardstick():
        terms, family = "deaths ~ C(age) + C(year) + C(cohort)", sm.families.Poisson()
        with warnings.catch_warnings(action="ignore"):
            return smf.glm(terms, cells, family=family, exposure=cells["exposure"]).fit()

    def one(table):
        return glmort.graduate(table, "whittaker_henderson", likelihood="poisson").deviance

    (ours, theirs), (found, _) = in_turn(one_by_one(one, tables((50, 99), 75)), yardstick)
    ours, theirs = ours / len(found), 0.027 * theirs
    faster("Whittaker-Henderson, ages 50 to 99, beside R's WH by the yardstick", ours, theirs)


def modified_perks():
    for ages in (OLD, (40, 100)):
        works = [partial(each, tables(ages), law) for law in ("modified_perks", "perks")]
        (ours, perks), (wider, narrower) = in_turn(*works)
        if not (wider < narrower + 1e-6).all():
            sys.exit("Modified Perks has failed, or has a higher deviance than Perks")
        work = "Modified Perks beside Perks, ages {}-{}".format(*ages)
        row(work, f"{ours:.2f} s", f"{perks:.3f} s", f"{ours / perks:.1f} times the cost")


def portfolio(cells):
    """Simulate cells for a formula of 30 columns."""
    years = cells // (50 * 2 * 27) + 1
    axes = [np.linspace(1990, 2020, years), range(27), ["female", "male"], range(50, 100)]
    index = pd.MultiIndex.from_product(axes, names=["year", "region", "sex", "age"])
    frame, random = index.to_frame(index=False)[:cells], np.random.default_rng(1)
    eta = 0.11 * (frame["age"] - 99) + 0.4 * (frame["sex"] == "male") + 0.01 * frame["region"]
    w = np.exp(eta - 0.015 * (frame["year"] - 2000))
    exposure = random.uniform(20, 400, cells)
    return frame.assign(
        region=[f"r{number:02}" for number in frame["region"]],
        deaths=random.poisson(exposure * w / (1 + w / 0.8)),
        exposure=exposure,
    )


def with_formula(frame):
    return glmort.graduate(frame, "perks", formula=FORMULA).profile()


def formula():
    frame = portfolio(500_000)

    def plain():
        family = sm.families.Poisson()
        return smf.glm(f"deaths {FORMULA}", frame, family=family, exposure=frame["exposure"]).fit()

    (ours, theirs), (profile, fit) = in_turn(lambda: with_formula(frame), plain, turns=2)
    if not (profile.deviance <= fit.deviance and len(fit.params) == 30):
        sys.exit("The Perks profile has a higher deviance than the plain fit")
    work = "Perks profile, 500,000 cells by 30 columns"
    row(work, f"{ours:.1f} s", f"{theirs:.1f} s", f"{ours / theirs:.2f} times the cost")
    ours, theirs = megabytes(lambda: with_formula(frame)), megabytes(plain)
    row("Its memory", f"{ours:.0f} MB", f"{theirs:.0f} MB", f"{ours / theirs:.2f} times as much")


def tenfold(frame):
    copies = [frame.assign(table=frame["table"] * 10 + copy) for copy in range(10)]
    return pd.concat(copies, ignore_index=True)


def growth(work, fit, small, large):
    works = [partial(fit, large), partial(fit, small)]
    times, sizes = in_turn(*works, turns=2)[0], [megabytes(work) for work in works]
    figures = [f"{taken:.2f} s, {size:.0f} MB" for taken, size in zip(times, sizes, strict=True)]
    ratios = f"{times[0] / times[1]:.1f} times the time, {sizes[0] / sizes[1]:.1f} the memory"
    row(f"Ten times the size: {work}", *figures, ratios)


def scale():
    for law, frame in (
        ("perks", tables(OLD)),
        ("modified_perks", tables(OLD)),
        ("heligman_pollard", tables(WHOLE_LIFE, 5)),
    ):
        growth(law, partial(each, law=law), frame, tenfold(frame))
    growth("the formula", with_formula, portfolio(500_000), portfolio(5_000_000))


def ragged():
    whole, random = tables(OLD), np.random.default_rng(1)
    youngest = random.integers(60, 70, whole["table"].max() + 1)[whole["table"]]
    holed = whole[(whole["age"] >= youngest) & (random.random(len(whole)) > 0.1)]
    ours, theirs = in_turn(*(partial(each, data, "perks") for data in (holed, whole)))[0]
    work = "Perks with different ages and missing cells, beside whole tables"
    row(work, f"{ours:.3f} s", f"{theirs:.3f} s", f"{ours / theirs:.2f} times the cost")


def _run(*words):
    start = time.perf_counter()
    subprocess.run([sys.executable, *words], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def startup():
    commands = {
        "import pandas": ("-c", "import pandas"),
        "import glmort": ("-c", "import glmort"),
        "glmort --help": ("-m", "glmort", "--help"),
    }
    times = {work: min(_run(*words) for _ in range(5)) for work, words in commands.items()}
    theirs = times.pop("import pandas")
    for work, ours in times.items():
        faster(f"{work}, beside import pandas", ours, theirs)


ROWS = (perks, single, smoothing, modified_perks, heligman_pollard, formula, ragged, startup, scale)


def main(names=()):
    tables(OLD)
    print("| Work | glmort | Baseline | Ratio |\n|---|---|---|---|")
    for benchmark in ROWS:
        if benchmark.__name__ in names or not names:
            benchmark()


if __name__ == "__main__":
    main(sys.argv[1:])
