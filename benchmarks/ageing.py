"""`fit_ageing` beside `least_squares` over a dense matrix exponential, from the same start.

Run ``python benchmarks/ageing.py``. It fits the four Australian cohorts of Su and Sherris
if the HMD files are in ``$GLMORT_SHARED/data/hmd``, and simulated cohorts otherwise.
"""

from measuring import SHARED, in_turn  # isort: skip

import numpy as np
import pandas as pd
from scipy import linalg, optimize

import glmort
from glmort import markov

STATES, DEVELOPMENT, REPEATS = 100, 4, 3
HUMPS = {"male": [(11, 17), (18, 27)], "female": []}


def start_for(background):
    """Return round figures of the right size."""
    development = [(3.0, 0.1), (1.0, 0.005), (0.9, 0.005), (0.8, 0.005)]
    humps = dict.fromkeys(background, 1e-3)
    return markov.AgeingModel(1.1, 5e-5, 0.07, 5e-4, STATES, development, humps)


def cohorts():
    """Yield each cohort's name, its cells, and its ranges of background rates."""
    files = [SHARED / "data" / "hmd" / f"AUS.{kind}_1x1.txt" for kind in ("Deaths", "Exposures")]
    if all(file.exists() for file in files):
        australia = glmort.read(*files).select(year=(1921, 2007)).to_cohorts()
        for sex, background in HUMPS.items():
            for year in (1940, 1945):
                cells = australia.select(sex=sex, cohort=year).to_frame().sort_values("age")
                yield f"Australia, {sex}, {year}", cells, background
        return
    development, ages = [(4.0, 0.15), (0.9, 0.015), (0.6, 0.001), (0.5, 0.003)], np.arange(67)
    for seed, (sex, background) in enumerate(2 * list(HUMPS.items())):
        humps = dict(zip(background, (2e-4, 1.8e-3), strict=False))
        truth = markov.AgeingModel(1.15, 7e-5, 0.067, 4e-4, STATES, development, humps)
        exposure = 60_000 * truth.survival(ages + 0.5)
        deaths = np.random.default_rng(seed).poisson(exposure * truth.cumulative_hazard(1, ages))
        cells = pd.DataFrame({"age": ages, "deaths": deaths, "exposure": exposure})
        yield f"Simulated, {sex}, seed {seed}", cells, background


def dense_errors(cells, background):
    """Return the weighted errors in q, by one `expm` and a product for each age."""
    rate = (cells["deaths"] / cells["exposure"]).to_numpy()
    q = rate / (1 + rate / 2)
    root, state = np.sqrt(np.cumprod(1 - q)), np.arange(1, STATES + 1)

    def errors(values):
        onward, death = np.full(STATES - 1, values[0]), np.full(STATES, values[3])
        for (first, last), level in zip(background, values[4 + 2 * DEVELOPMENT :], strict=True):
            death[first - 1 : last] = level
        death += values[1] * np.exp(values[2] * state)
        onward[:DEVELOPMENT], death[:DEVELOPMENT] = values[4 : 4 + 2 * DEVELOPMENT].reshape(-1, 2).T
        year = linalg.expm(np.diag(onward, 1) - np.diag(np.append(onward, 0) + death))
        lives = [np.eye(STATES)[0]]
        for _ in q:
            lives.append(lives[-1] @ year)
        alive = np.sum(lives, axis=1)
        return root * (1 - alive[1:] / alive[:-1] - q)

    return errors


def compare(name, cells, background):
    start, errors = start_for(background), dense_errors(cells, background)
    limits = markov.fit_ageing(cells, background=background, start=start).to_frame()
    first, ends = list(start.params.values()), limits[["lower_bound", "upper_bound"]].to_numpy().T
    (ours, theirs), (fit, plain) = in_turn(
        lambda: markov.fit_ageing(cells, background=background, start=start),
        # Scaling by the Jacobian is the baseline's best setting; its tolerances are scipy's own.
        lambda: optimize.least_squares(errors, first, bounds=ends, x_scale="jac"),
        turns=REPEATS,
    )
    loss = np.sum(errors(fit.params.to_numpy()) ** 2)
    if loss > 2 * plain.cost * (1 + 1e-6):
        raise SystemExit(
            f"{name}: our loss, {loss:.6g}, is above the baseline's, {2 * plain.cost:.6g}."
        )
    return {
        "cohort": name,
        "our loss": loss,
        "baseline loss": 2 * plain.cost,
        "our seconds": ours,
        "baseline seconds": theirs,
        "ratio": theirs / ours,
    }


def main():
    """Print each cohort's losses and times, and return the ratio of the total times."""
    table = pd.DataFrame([compare(*cohort) for cohort in cohorts()])
    print(table.to_string(index=False, float_format="{:.4g}".format))
    ratio = table["baseline seconds"].sum() / table["our seconds"].sum()
    print(f"fit_ageing is {ratio:.1f} times as fast in all; the target is 5.")
    return ratio


if __name__ == "__main__":
    main()
