"""Simulate the health example from truth.json, and write its CSV files into a folder.

It uses nothing from glmort, so that fitting the result is an independent check.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

TERMS, COHORTS, LAST_YEAR = 50, range(1890, 1970), 2019
SURVEYS, RESPONDENTS = (2009, 2014, 2019), 10_000
BANDS = {f"{age} to {age + 4}": (age, age + 5) for age in range(50, 90, 5)} | {"90+": (90, 110)}
# Each chapter's state, its part of that state's conditions, and its part of that state's deaths.
CHAPTERS = {
    4: (0, 0.5, 0.45),
    13: (0, 0.9, 0.45),
    9: (1, 0.6, 0.6),
    10: (1, 0.4, 0.3),
    1: (2, 1.0, 0.9),
    2: (3, 1.0, 0.9),
}
ACCIDENTS, PAIRS = 20, 500


def forward_force(t: np.ndarray, start: float, alpha: float, sigma: float) -> np.ndarray:
    """Return the slope of minus log expected survival under one factor."""
    return start * np.exp(alpha * t) - (sigma * np.expm1(alpha * t) / alpha) ** 2 / 2


def over_each_year(values: np.ndarray) -> np.ndarray:
    """Return yearly means, from values at the middles of twentieths of a year."""
    return values.reshape(-1, 20, *values.shape[1:]).mean(axis=1)


def population(truth: dict, random: np.random.RandomState) -> pd.DataFrame:
    """Return deaths and exposure by year and age, from cohorts whose X drifts."""
    factor, drift = truth["population"], truth["drift"]
    shock = factor["sigma"] * np.sqrt(np.expm1(2 * drift) / (2 * drift))
    starts = {truth["cohort"]: factor["start"]}
    for cohort in range(truth["cohort"] + 1, COHORTS.stop):
        starts[cohort] = starts[cohort - 1] * np.exp(drift) + shock * random.randn()
    for cohort in range(truth["cohort"] - 1, COHORTS.start - 1, -1):
        starts[cohort] = (starts[cohort + 1] - shock * random.randn()) / np.exp(drift)
    t, ages, tables = np.arange(0.025, TERMS, 0.05), truth["start_age"] + np.arange(TERMS), []
    for cohort in COHORTS:
        rate = over_each_year(forward_force(t, **factor | {"start": starts[cohort]}))
        exposure = np.ceil(3e6 * np.exp(rate / 2 - rate.cumsum())).astype(int)
        cells = {"age": ages, "deaths": random.poisson(rate * exposure), "exposure": exposure}
        tables.append(pd.DataFrame({"year": cohort + ages, **cells}))
    table = pd.concat(tables).sort_values(["year", "age"])
    return table[table["year"] <= LAST_YEAR]


def cohort_years(truth: dict, random: np.random.RandomState) -> tuple[np.ndarray, np.ndarray]:
    """Return the years lived for each starting life, and the forward forces, by age and state.

    The years are a mean over paths of the states' factors, in mirrored pairs.
    """
    moves, factors = truth["transitions"], list(truth["states"].values())
    start, alpha, sigma = (np.array([each[name] for each in factors]) for name in factors[0])
    step, times = 0.05, np.arange(0.025, 60, 0.05)
    alive, noise, lived = np.tile(truth["initial"], (2 * PAIRS, 1)), np.zeros((PAIRS, 4)), []

    def slopes(alive: np.ndarray, onward: np.ndarray, death: np.ndarray) -> np.ndarray:
        return np.roll(alive * onward, 1, axis=1) - alive * (onward + death)

    for t in times:
        before = noise
        noise = noise * np.exp(alpha * step) + sigma * np.sqrt(step) * random.randn(PAIRS, 4)
        death = forward_force(t, **truth["population"]) + start * np.exp(alpha * t)
        death = death + np.vstack([before + noise, -before - noise]) / 2
        onward = np.append(np.array(moves["a"]) + moves["b"] * np.exp(moves["c"] * t), 0)
        halfway = alive + step / 2 * slopes(alive, onward, death)
        alive = alive + step * slopes(halfway, onward, death)
        lived.append(halfway.mean(axis=0))
    forces = forward_force(times[:, None], start, alpha, sigma)
    forces += forward_force(times[:, None], **truth["population"])
    return over_each_year(np.array(lived)), over_each_year(forces)


def by_chapter(shares: np.ndarray, deaths: np.ndarray) -> list[tuple[int, float, float]]:
    """Return each chapter's prevalence and deaths, if conditions occur independently."""
    reaching = shares / shares.cumsum()  # The chance of a state's conditions, given none worse.
    reaching[0] = 0.9
    return [
        (chapter, 1 - (1 - reaching[state]) ** of_ill, deaths[state] * of_dead)
        for chapter, (state, of_ill, of_dead) in CHAPTERS.items()
    ]


def simulate(truth: dict) -> dict[str, pd.DataFrame]:
    """Return each of the example's tables."""
    # RandomState's stream is frozen, so the files are the same under every NumPy.
    random, names, first = np.random.RandomState(truth["seed"]), truth["states"], truth["start_age"]
    tables = {"population": population(truth, random)}
    lived, forces = cohort_years(truth, random)
    died = lived * forces
    exposure = np.ceil(3e6 * lived[:TERMS]).astype(int)
    deaths = random.poisson(exposure * forces[:TERMS])
    tables["state_mortality"] = pd.DataFrame(
        {"cohort": truth["cohort"], "age": first + term, "state": name}
        | {"deaths": deaths[term, state], "exposure": exposure[term, state]}
        for state, name in enumerate(names)
        for term in range(TERMS)
    )
    surveys, conditions, causes = [], [], []
    for year in SURVEYS:
        for band, (low, high) in BANDS.items():
            years, dead = (each[low - first : high - first].sum(axis=0) for each in (lived, died))
            place, people = {"year": year, "age": band}, round(3e5 * years.sum())
            answers = random.multinomial(RESPONDENTS, years / years.sum()) / RESPONDENTS
            surveys += [
                place | {"state": name, "prevalence": share}
                for name, share in zip(names, answers, strict=True)
            ]
            chapters = by_chapter(years / years.sum(), dead)
            for chapter, share, _ in chapters:
                seen = random.binomial(RESPONDENTS, share) / RESPONDENTS
                conditions.append(place | {"chapter": chapter, "prevalence": seen})
            for chapter, _, count in [*chapters, (ACCIDENTS, 0, 0.1 * dead.sum())]:
                counts = {"deaths": random.poisson(3e5 * count), "population": people}
                causes.append(place | {"chapter": chapter, **counts})
    rows = {"prevalence": surveys, "conditions": conditions, "causes": causes}
    return tables | {name: pd.DataFrame(table) for name, table in rows.items()}


if __name__ == "__main__":
    here = Path(__file__).parent
    for name, table in simulate(json.loads((here / "truth.json").read_text())).items():
        folder = Path(sys.argv[1]) if len(sys.argv) > 1 else here
        table.to_csv(folder / f"simulated_{name}.csv", index=False, lineterminator="\n")
