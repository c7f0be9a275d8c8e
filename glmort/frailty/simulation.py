"""The experience of a simulated cohort of individuals."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmort._arguments import age_pair, whole
from glmort.experience import Experience
from glmort.experience.origin import Origin
from glmort.frailty.model import FrailtyModel, check_cohort


def simulate_experience(
    cohort: FrailtyModel, size: int, ages: tuple[int, int], *, seed: Any = None
) -> Experience:
    """Follow simulated individuals, and count their deaths and exposure at each age.

    Parameters
    ----------
    cohort : FrailtyModel
    size : int
        The lives at the youngest age. They are those of ``cohort.simulate`` with the same seed.
    ages : (int, int)
        The youngest and oldest age to observe, both included.
    seed : int or numpy Generator, optional

    Returns
    -------
    Experience
        With central exposure. Its notes say that it is simulated.

    Examples
    --------
    >>> from glmort import frailty, laws
    >>> cohort = frailty.FrailtyModel(laws.Gompertz(beta=1e-5, p=0.11), frailty.Gamma(0.2))
    >>> len(simulate_experience(cohort, 1000, (60, 99), seed=1))
    40
    """
    check_cohort(cohort)
    first, last = (whole("An age", age, 0, 1000) for age in age_pair("ages", ages))
    size, count = whole("size", size, 1, 1e9), last - first + 1
    years = (cohort.simulate(size, first, seed=seed)["death_age"].to_numpy() - first).clip(0, count)
    lived = years.astype(int)
    deaths = np.bincount(lived, minlength=count + 1)
    exposure = size - deaths.cumsum() + np.bincount(lived, years - lived, minlength=count + 1)
    frame = pd.DataFrame(
        {"age": first + np.arange(count + 1), "deaths": deaths, "exposure": exposure}
    )
    experience = Experience(frame.iloc[:-1], _origin=Origin())
    experience.source = replace(
        experience.source,
        name=f"a simulated cohort of {size:,} lives",
        notes=("These data are simulated: they describe no real lives.",),
    )
    return experience
