"""Exposure from simulated policy records, against ``pandas.read_csv`` of the same file.

Run ``python benchmarks/records.py [RECORDS]``, on Linux or macOS. Each time is the least CPU time
of a few turns, taken in alternation on one thread.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import glmort

FIRST_DAY, LAST_DAY = np.datetime64("2000-01-01"), np.datetime64("2019-12-31")
DATES = ["birth", "entry", "exit"]
PLAIN = [*DATES, "died"]
FULL = ["policy", "sex", "smoker", "product", "pension", *PLAIN]
#: How dates are written, the file's columns, and what to split by besides age.
CASES = {
    "ISO dates": ("%Y-%m-%d", PLAIN, ["year"]),
    "day-first dates": ("%d/%m/%Y", PLAIN, ["year"]),
    "ISO dates, id, covariates": ("%Y-%m-%d", FULL, ["year", "sex", "smoker", "product"]),
    "day-first dates, id, covariates": ("%d/%m/%Y", FULL, ["year", "sex", "smoker", "product"]),
}
MEMORY = """
import resource, sys
from glmort import read_records
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
read_records(sys.argv[1], end=sys.argv[2], by=sys.argv[3:])
grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
print(grown / (2**20 if sys.platform == "darwin" else 2**10))
"""


def simulate(count):
    """Policies that start over 20 years, and lapse, die or are in force at the end."""
    random = np.random.default_rng(1)
    entry = FIRST_DAY + random.integers(0, 7300, count)
    age = random.uniform(30, 85, count)
    death = np.log1p(random.exponential(size=count) * 0.1 / (2e-5 * np.exp(0.1 * age))) / 0.1
    lapse = random.exponential(25, count)
    leaving = entry + (np.minimum(death, lapse) * 365.25).astype(int)
    return pd.DataFrame(
        {
            "policy": np.arange(10_000_000, 10_000_000 + count),
            "sex": pd.Categorical.from_codes(random.integers(0, 2, count), ["F", "M"]),
            "smoker": pd.Categorical.from_codes(random.integers(0, 2, count), ["no", "yes"]),
            "product": pd.Categorical.from_codes(random.integers(0, 5, count), list("ABCDE")),
            "pension": random.lognormal(8, 1, count).round(2),
            "birth": entry - (age * 365.25).astype(int),
            "entry": entry,
            "exit": np.where(leaving <= LAST_DAY, leaving, np.datetime64("NaT")),
            "died": ((death < lapse) & (leaving <= LAST_DAY)).astype(int),
        }
    )


def save(policies, path, style, names):
    written = policies[names].copy()
    for name in DATES:
        codes, days = pd.factorize(policies[name])
        written[name] = pd.Categorical.from_codes(codes, days.strftime(style))
    written.to_csv(path, index=False)


def check(experience, policies):
    """Compare days and deaths in each year, and deaths at each age, with a direct count."""
    cells, dead = experience.to_frame(), policies[policies["died"] == 1]
    start = policies["entry"].to_numpy().astype("M8[D]")
    stop = policies["exit"].fillna(LAST_DAY + 1).to_numpy().astype("M8[D]")
    stop += policies["died"].to_numpy()
    by_year = cells.groupby("year")[["deaths", "exposure"]].sum()
    for year in range(2000, 2020):
        first, beyond = np.datetime64(f"{year}-01-01"), np.datetime64(f"{year + 1}-01-01")
        days = (stop.clip(first, beyond) - start.clip(first, beyond)).astype(int).sum()
        assert abs(by_year["exposure"][year] * 365.25 - days) < 0.01
        assert by_year["deaths"][year] == (dead["exit"].dt.year == year).sum()
    born, died = (
        dead[name].dt.year * 10_000 + dead[name].dt.month * 100 + dead[name].dt.day
        for name in ("birth", "exit")
    )
    by_age = cells.groupby("age")["deaths"].sum()
    assert by_age[by_age > 0].to_dict() == ((died - born) // 10_000).value_counts().to_dict()


def seconds(work):
    started = time.process_time()
    work()
    return time.process_time() - started


def megabytes_added(path, by):
    # A shell in between keeps this process's own peak memory out of the count.
    command = [sys.executable, "-c", MEMORY, path, str(LAST_DAY), *by]
    return float(subprocess.check_output(["sh", "-c", '"$@"; exit', "sh", *command]))


def main(records=5_000_000, turns=2):
    """Print a row for each kind of file, at a tenth of the size and at the full size."""
    print("| File | Records | read_csv, s | read_records, s | Ratio | Peak memory added, MB |")
    print("|---|---|---|---|---|---|")
    for count in (records // 10, records):
        policies = simulate(count)
        for name, (style, names, by) in CASES.items():
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder) / "policies.csv"
                save(policies, path, style, names)
                read = partial(glmort.read_records, path, by=by, end=str(LAST_DAY))
                check(read(), policies)
                times = [(seconds(partial(pd.read_csv, path)), seconds(read)) for _ in range(turns)]
                theirs, ours = np.min(times, axis=0)
                memory = megabytes_added(path, by)
            figures = f"{theirs:.2f} | {ours:.2f} | {ours / theirs:.1f} | {memory:.0f}"
            print(f"| {name} | {count:,} | {figures} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
