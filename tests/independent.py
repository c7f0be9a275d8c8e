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


def _odds_law(x, A, B, C, D, E, F, G, H):
    x = np.floor(x)
    hump = np.where(x > 0, D * np.exp(-E * np.log(np.maximum(x, 1) / F) ** 2), 0)
    return np.log(1 + A ** ((x + B) ** C) + hump + G * H**x)


def _gm(x, a1, b1, b2, b3):
    t = (x - 70) / 50
    return a1 + np.exp(b1 + b2 * t + b3 * (2 * t**2 - 1))


HAZARDS |= {
    "kannisto_makeham": lambda x, alpha, beta, p: alpha + HAZARDS["kannisto"](x, beta, p),
    "power_variance": lambda x, kappa, power, beta, p: (
        beta * np.exp(p * x) * (1 + kappa * beta * np.exp(p * x)) ** -power
    ),
    "de_moivre": lambda x, omega: 1 / (omega - x),
    "weibull": lambda x, shape, scale: shape * x ** (shape - 1) / scale**shape,
    "log_quadratic": lambda x, a, b, c: np.exp(a + b * x + c * x**2),
    "siler": lambda x, a1, b1, a2, a3, b3: a1 * np.exp(-b1 * x) + a2 + a3 * np.exp(b3 * x),
    "thiele": lambda x, a2, b2, c, **ends: HAZARDS["siler"](
        x, a2=a2 * np.exp(-b2 * (x - c) ** 2 / 2), **ends
    ),
    "heligman_pollard": _odds_law,
    "kostaki": lambda x, E1, E2, **rest: _odds_law(
        x, E=np.where(np.floor(x) <= rest["F"], E1, E2), **rest
    ),
    "gm(1,3)": _gm,
    "lgm(1,3)": lambda x, **params: _gm(x, **params) / (1 + _gm(x, **params)),
}
_ODDS = {"A": 0.0005, "B": 0.004, "C": 0.08, "D": 0.001, "E": 10, "F": 17, "G": 0.00005, "H": 1.1}
_GM = {"a1": 0.0006, "b1": -3.9, "b2": 5.0, "b3": -0.2}
OTHER_TRUTHS = {
    "kannisto_makeham": {"alpha": 0.002, "beta": 1e-5, "p": 0.115},
    "power_variance": {"kappa": 4, "power": 0.7, "beta": 5e-6, "p": 0.125},
    "de_moivre": {"omega": 150},
    "weibull": {"shape": 7, "scale": 84},
    "log_quadratic": {"a": -11, "b": 0.12, "c": -2e-4},
    "siler": {"a1": 0.02, "b1": 1.5, "a2": 4e-4, "a3": 3e-5, "b3": 0.095},
    "thiele": {"a1": 0.02, "b1": 1.5, "a2": 8e-4, "b2": 0.03, "c": 22, "a3": 3e-5, "b3": 0.095},
    "heligman_pollard": _ODDS,
    "kostaki": {
        name: ({"E1": 15, "E2": 3} | _ODDS)[name]
        for name in ["A", "B", "C", "D", "E1", "E2", "F", "G", "H"]
    },
    "gm(1,3)": _GM,
    "lgm(1,3)": _GM,
}
TRUTHS = {
    "gompertz": {"beta": 3e-5, "p": 0.095},
    "makeham": {"alpha": 0.004, "beta": 2e-5, "p": 0.1},
    "perks": {"a": 0.7, "b": 6.5, "p": 0.12},
    "modified_perks": {"alpha": 0.003, "a": 0.7, "b": 6.5, "p": 0.12},
    "gompertz_ig": {"d": 6.5, "b": 4.5, "p": 0.13},
    "kannisto": {"beta": 1e-5, "p": 0.115},
}


def table(law, params=None, *, seed=None, lives=50_000, youngest=50):
    """Simulate ages up to 100; with no seed, the deaths are the expected ones."""
    age = np.arange(youngest, 101)
    rate = HAZARDS[law](age + 0.5, **(params or (TRUTHS | OTHER_TRUTHS)[law]))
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


def thin(law, deaths, ages, seed):
    """Simulate a stationary population in which so many deaths are expected."""
    age = np.arange(ages[0], ages[1] + 1)
    alive, hazard = law.survival(age + 0.5 - age[0], age=age[0]), law.hazard(age + 0.5)
    exposure = alive * deaths / (alive @ hazard)
    drawn = np.random.default_rng(seed).poisson(exposure * hazard)
    return pd.DataFrame({"age": age, "deaths": drawn, "exposure": exposure})
