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
from glmort import read
before, started = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
read(*sys.argv[1:])
grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
print(time.process_time() - started, grown / (2**20 if sys.platform == "darwin" else 2**10))
"""


def cells(count, random):
    row = np.arange(count)
    return pd.DataFrame(
        {
            "region": np.char.add("Region ", (row // 10_000).astype(str)),
            "year": 1900 + row // 100 % 100,
            "age": row % 100,
            "deaths": random.uniform(0, 1e3, count).round(2),
            "exposure": random.uniform(1e3, 1e6, count).round(2),
        }
    )


def long_csv(folder, size, random):
    cells(90_000 * size, random).to_csv(folder / "long.csv", index=False)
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
    print("| File | MB | CPU seconds | Peak memory added, MB |\n|---|---|---|---|")
    for make in (long_csv, matrix_pair, workbook):
        for size in (1, 10):
            with tempfile.TemporaryDirectory() as folder:
                files = make(Path(folder), size, np.random.default_rng(1))
                command = [sys.executable, "-c", MEASURE, *files]
                # A shell in between keeps this process's own peak memory out of the count.
                shown = subprocess.check_output(["sh", "-c", '"$@"; exit', "sh", *command])
                seconds, memory = map(float, shown.split())
                megabytes = sum(file.stat().st_size for file in files) / 2**20
            name = make.__name__.replace("_", " ")
            print(f"| {name} | {megabytes:.1f} | {seconds:.1f} | {memory:.0f} |")


if __name__ == "__main__":
    main()
