"""What the speed benchmarks share: one thread, a clock, and the tables."""

import os

# This must come before numpy loads.
for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_name] = "1"

import time  # noqa: E402
import tracemalloc  # noqa: E402
from functools import cache  # noqa: E402
from pathlib import Path  # noqa: E402

import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402

import glmort  # noqa: E402

SHARED = Path(os.environ.get("GLMORT_SHARED", Path(__file__).parents[2] / "shared"))
COUNTRIES = ("AUS", "BEL", "DNK", "FRATNP", "GBR_NP", "SWE", "USA")
TABLES = 2248


def in_turn(*works, turns=5):
    """Return each work's least processor time, and its result.

    They take turns, because a shared machine's speed drifts.
    """
    times, results = np.empty((turns, len(works))), [None] * len(works)
    for turn, index in np.ndindex(times.shape):
        start = time.process_time()
        results[index] = works[index]()
        times[turn, index] = time.process_time() - start
    return times.min(axis=0), results


def megabytes(work):
    """Return the most memory that `work` holds at once."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def _real_tables():
    frames, folder = [], SHARED / "data" / "hmd"
    for code in COUNTRIES:
        files = [folder / f"{code}.{kind}_1x1.txt" for kind in ("Deaths", "Exposures")]
        frames.append(glmort.read(*files).select(age=(0, 100)).to_frame().assign(country=code))
    frame = pd.concat(frames, ignore_index=True).dropna()
    return frame.assign(table=frame.groupby(["country", "year", "sex"]).ngroup())


def _simulated_tables():
    random, age, frames = np.random.default_rng(1), np.arange(101), []
    for table in range(TABLES):
        level, a = random.lognormal(0, 0.4), random.uniform(0.5, 4)
        young = glmort.laws.HeligmanPollard(0.002 * level, 0.01, 0.1, 0.001, 8, 21, 1e-30, 1)
        old = glmort.laws.Perks(a, 6 + np.log(a / level), random.uniform(0.09, 0.11))
        rate = young.hazard(age) + old.hazard(age + 0.5)
        exposure = random.lognormal(11.5, 1) * np.exp(rate / 2 - rate.cumsum())
        deaths = random.poisson(exposure * rate * random.gamma(400, 1 / 400, len(age)))
        frames.append(pd.DataFrame({"age": age, "deaths": deaths, "exposure": exposure}))
        frames[-1]["table"] = table
    return pd.concat(frames, ignore_index=True)


@cache
def _database():
    real = (SHARED / "data" / "hmd").is_dir()
    frame = _real_tables() if real else _simulated_tables()
    print(f"Tables: {frame['table'].nunique():,}, {'from the HMD' if real else 'simulated'}")
    return frame[["table", "age", "deaths", "exposure"]]


def tables(ages, every=1):
    """Return every so-many-th table, at these ages, with a column that numbers them."""
    frame = _database()
    chosen = frame["age"].between(*ages) & (frame["table"] % every == 0) & (frame["exposure"] > 0)
    return frame[chosen].reset_index(drop=True)


def row(work, ours, theirs, outcome):
    """Print one row of a Markdown table."""
    print(f"| {work} | {ours} | {theirs} | {outcome} |", flush=True)
