"""Simulate the annuitant portfolio from its true parameters, and print it as CSV.

It uses nothing from glmort, so that fitting the result is an independent check.
"""

import itertools
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

PERIODS = ("2000-2004", "2005-2009", "2010-2014", "2015-2019")
# The exposure at the commonest age, that age, and the spread of ages around it.
DURATIONS = {"0": (9_000, 65, 8.0), "1-4": (28_000, 68, 8.5), "5+": (70_000, 76, 9.0)}
OPEN_AGE = 100


def hazard(age: np.ndarray, level: float, params: dict[str, float]) -> np.ndarray:
    """Return the Perks hazard at exact ages."""
    w = np.exp(level + params["I(age - 70)"] * (age - 70))
    return w / (1 + w / params["a"])


def open_group_rate(level: float, params: dict[str, float]) -> float:
    """Return one over the expectation of life at the open age."""
    step = 0.001
    risk = step * hazard(OPEN_AGE + np.arange(step / 2, 60, step), level, params)
    return 1 / (step * np.exp(risk / 2 - risk.cumsum()).sum())


def simulate(truth: dict) -> pd.DataFrame:
    """Return deaths and central exposure by age, sex, duration and period."""
    # RandomState's stream is frozen, so the file is the same under every NumPy.
    random, params = np.random.RandomState(truth["seed"]), truth["params"]
    ages, excess, tables = np.arange(50, OPEN_AGE + 1), truth["dispersion"] - 1, []
    for period, sex, duration in itertools.product(PERIODS, ("female", "male"), DURATIONS):
        group = {"sex": sex, "duration": duration, "period": period}
        effects = [params.get(f"{name}[T.{value}]", 0) for name, value in group.items()]
        level = params["Intercept"] + sum(effects)
        rate = np.append(hazard(ages[:-1] + 0.5, level, params), open_group_rate(level, params))
        peak, centre, spread = DURATIONS[duration]
        exposure = peak * np.exp(-0.5 * ((ages - centre) / spread) ** 2)
        exposure *= 1.1 ** PERIODS.index(period) * random.uniform(0.95, 1.05, len(ages))
        exposure[-1] *= 2.5
        exposure = exposure.round(1)
        # A gamma mixture whose variance is the dispersion times the mean.
        deaths = random.poisson(random.gamma(exposure * rate / excess, excess))
        labels = [*map(str, ages[:-1]), f"{OPEN_AGE}+"]
        tables.append(
            pd.DataFrame({"age": labels, "deaths": deaths, "exposure": exposure, **group})
        )
    return pd.concat(tables)


if __name__ == "__main__":
    truth = json.loads(Path(__file__).with_name("simulated_annuitants.json").read_text())
    simulate(truth).to_csv(sys.stdout, index=False, lineterminator="\n")
