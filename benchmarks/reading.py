"""How the time and memory of reading grow with the size of a simulated file.

Run ``python benchmarks/reading.py``. Each file is read in a process of its own, on Linux or macOS.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

MEASURE = """
import resource, sys, time
import pandas as pd
from glmort import read

def least(work):
    times = []
    for _ in range(3):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)

def plain(file):
    return pd.read_csv(file) if file.endswith("csv") else pd.read_excel(file, engine="calamine")

before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
read(*sys.argv[1:])
grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
print(least(lambda: read(*sys.argv[1:])), least(lambda: list(map(plain, sys.argv[1:]))))
print(grown / (2**20 if sys.platform == "darwin" else 2**10))
"""


def cells(count, random):
    row = np.arange(count)
    exposure = random.uniform(1e3, 1e6, count).round(2)
    return pd.DataFrame(
        {
            "region": np.char.add("Region ", (row // 10_000).astype(str)),
            "year": 1900 + row // 100 % 100,
            "age": row % 100,
            "deaths": (exposure * 3e-5 * np.exp(row % 100 / 10)).round(2),
            "exposure": exposure,
        }
    )


def long_csv(folder, size, random):
    cells(270_000 * size, random).to_csv(folder / "long.csv", index=False)
    return [folder / "long.csv"]


def workbook(folder, size, random):
    cells(20_000 * size, random).to_excel(folder / "long.xlsx", index=False, engine="xlsxwriter")
    return [folder / "long.xlsx"]


def matrix_pair(folder, size, random):
    wide = cells(100_000 * size, random).pivot(index=["region", "age"], columns="year")
    for name in ("deaths", "exposure"):
        wide[name].to_csv(folder / f"{name}.csv")
    return [folder / "deaths.csv", folder / "exposure.csv"]


def main():
    """Print a row for each kind of file, at two sizes."""
    print(
        "| File | MB | Seconds | With pandas alone | Peak memory added, MB |\n|---|---|---|---|---|"
    )
    for make in (long_csv, matrix_pair, workbook):
        for size in (1, 10):
            with tempfile.TemporaryDirectory() as folder:
                files = make(Path(folder), size, np.random.default_rng(1))
                command = [sys.executable, "-c", MEASURE, *files]
                # A shell in between keeps this process's own peak memory out of the count.
                shown = subprocess.check_output(["sh", "-c", '"$@"; exit', "sh", *command])
                seconds, alone, memory = map(float, shown.split())
                megabytes = sum(file.stat().st_size for file in files) / 2**20
            name = make.__name__.replace("_", " ")
            print(f"| {name} | {megabytes:.1f} | {seconds:.2f} | {alone:.2f} | {memory:.0f} |")


if __name__ == "__main__":
    main()
