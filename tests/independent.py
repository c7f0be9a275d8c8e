"""The laws and the deviance, written again from their formulas with nothing from glmort."""

import numpy as np
import pandas as pd
from scipy import optimize, special

HAZARDS = {
    "gompertz": lambda x, beta, p: beta * np.exp(p * x),
    "makeham": lambda x, alpha, beta, p: alpha + beta * np.exp(p * x),
    "perks": lambda x, a, b, p: a / (1 + np.exp(b - p * (x - 40))),
    "modified_perks": lambda x, alpha, a, b, p: alpha + a / (1 + np.exp(b - p * (x - 40))),
    "gompertz_ig": lambda x, d, b, p: (
        np.exp(p * (x - 40) - d) / np.sqrt(1 + np.exp(p * (x - 40) - b))
    ),
    "kannisto": lambda x, beta, p: beta * np.exp(p * x) / (1 + beta * np.exp(p * x)),
}
TRUTHS = {
    "gompertz": {"beta": 3e-5, "p": 0.095},
    "makeham": {"alpha": 0.004, "beta": 2e-5, "p": 0.1},
    "perks": {"a": 0.7, "b": 6.5, "p": 0.12},
    "modified_perks": {"alpha": 0.003, "a": 0.7, "b": 6.5, "p": 0.12},
    "gompertz_ig": {"d": 6.5, "b": 4.5, "p": 0.13},
    "kannisto": {"beta": 1e-5, "p": 0.115},
}


def table(law, params=None, *, seed=None, lives=50_000):
    """Simulate ages 50 to 100; with no seed, the deaths are the expected ones."""
    age = np.arange(50, 101)
    rate = HAZARDS[law](age + 0.5, **(params or TRUTHS[law]))
    exposure = lives * np.exp(rate / 2 - rate.cumsum())
    deaths = exposure * rate
    if seed is not None:
        deaths = np.random.default_rng(seed).poisson(deaths).astype(float)
    return pd.DataFrame({"age": age, "deaths": deaths, "exposure": exposure})


def deviance(data, law, params):
    expected = data["exposure"].to_numpy() * HAZARDS[law](data["age"].to_numpy() + 0.5, **params)
    return 2 * special.kl_div(data["deaths"].to_numpy(), expected).sum()


def lowest_deviance(data, law, start, **held):
    """Minimise by Nelder and Mead's method, on the logarithm of each parameter."""
    names = [name for name in start.keys() if name not in held]  # noqa: SIM118

    def objective(logs):
        return deviance(data, law, {**dict(zip(names, np.exp(logs), strict=True)), **held})

    first = np.log([start[name] for name in names])
    options = {"xatol": 1e-8, "fatol": 1e-9, "maxfev": 5000}
    with np.errstate(all="ignore"):
        return optimize.minimize(objective, first, method="Nelder-Mead", options=options).fun
