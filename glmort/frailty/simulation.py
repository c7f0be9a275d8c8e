"""The experience of a simulated cohort of individuals."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmort.errors import ModelError
from glmort.experience import Experience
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
    if not (np.shape(ages) == (2,) and ages[0] <= ages[1] and not np.any(np.mod(ages, 1))):
        raise ModelError(f"ages is {ages!r}. Give the youngest and oldest age, as in (60, 100).")
    first, count = int(ages[0]), int(ages[1] - ages[0]) + 1
    years = (cohort.simulate(size, first, seed=seed)["death_age"].to_numpy() - first).clip(0, count)
    whole = years.astype(int)
    deaths = np.bincount(whole, minlength=count + 1)
    exposure = size - deaths.cumsum() + np.bincount(whole, years - whole, minlength=count + 1)
    frame = pd.DataFrame(
        {"age": first + np.arange(count + 1), "deaths": deaths, "exposure": exposure}
    )
    experience = Experience(frame.iloc[:-1])
    experience._origin = replace(
        experience._origin,
        name=f"a simulated cohort of {size:,} lives",
        notes=("These data are simulated: they describe no real lives.",),
    )
    return experience
