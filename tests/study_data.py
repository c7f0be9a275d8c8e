"""Simulated experiences, with known truths, for the tests of the study tools."""

import numpy as np
import pandas as pd
from independent import HAZARDS

AGES = np.arange(60, 100)
EXPOSURE = 40_000 * np.exp(-0.09 * (AGES - 60))


def hazard(age, year=2000):
    return HAZARDS["perks"](age, a=0.8, b=6 + 0.02 * (year - 2000), p=0.11)


def years(count=1, seed=0, size=1):
    """Return Perks tables from 2000 on; with no seed, the expected deaths themselves."""
    frame = pd.concat(
        [
            pd.DataFrame({"age": AGES, "year": 2000 + n, "exposure": size * EXPOSURE})
            for n in range(count)
        ],
        ignore_index=True,
    )
    mean = frame["exposure"] * hazard(frame["age"] + 0.5, frame["year"])
    return frame.assign(
        deaths=mean if seed is None else np.random.default_rng(seed).poisson(mean) * 1.0
    )


def scaled(frame, factors):
    """Multiply the deaths at some ages."""
    return frame.assign(deaths=frame["deaths"] * frame["age"].map(factors).fillna(1))
