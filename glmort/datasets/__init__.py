"""Example data that come with glmort. All of it is simulated.

Examples
--------
>>> from glmort import datasets
>>> datasets.load("annuitants").covariates
['sex', 'duration', 'period']
"""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from glmort._text import listed
from glmort.errors import DataError
from glmort.experience import Experience
from glmort.io import read

__all__ = ["load", "path", "true_parameters"]

_FILES = {"annuitants": "simulated_annuitants.csv"}
_SIMULATED = "These data are simulated: they describe no real lives."


def path(name: str = "annuitants") -> Path:
    """Return where a dataset's CSV file is.

    Examples
    --------
    >>> path("annuitants").name
    'simulated_annuitants.csv'
    """
    if name not in _FILES:
        raise DataError(f"Unknown dataset {name!r}. Choose from: {listed(_FILES)}.")
    # A wheel carries the files beside this module; a checkout keeps them in data/.
    installed = Path(__file__).with_name("files")
    return (installed if installed.is_dir() else installed.parents[2] / "data") / _FILES[name]


def load(name: str = "annuitants") -> Experience:
    """Return a dataset.

    Parameters
    ----------
    name : {"annuitants"}
        A simulated, overdispersed annuitant portfolio: ages 50 to 100+, by sex, duration
        and period, with central exposure.

    Returns
    -------
    Experience

    Examples
    --------
    >>> len(load("annuitants").select(sex="male", duration="5+", period="2015-2019"))
    51
    """
    experience = read(path(name))
    experience._origin = replace(experience._origin, notes=(_SIMULATED, *experience.notes))
    return experience


def true_parameters(name: str = "annuitants") -> dict[str, Any]:
    """Return the law, formula, parameters and dispersion that a dataset was simulated from.

    Examples
    --------
    >>> true_parameters("annuitants")["params"]["a"]
    0.8
    """
    return dict(json.loads(path(name).with_suffix(".json").read_text(encoding="utf-8")))
