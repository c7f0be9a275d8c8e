"""Read every XTbML file that pymort carries, and hold each table against pymort's own reading.

Run ``python benchmarks/xtbml.py``. It exits with 1 if any table differs.
"""

import re
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pymort
from tqdm import tqdm

import glmort

CAUSES = {
    "not of deaths|not yearly deaths": "refused: other events than deaths, or monthly rates",
    "factors, not rates": "refused: adjustment factors",
    "This table is by": "refused: by month or duration, with no ultimate part to join",
    "rates only at ages": "refused: rates at every fifth age only",
    "l rises": "refused: survivors that rise",
}


def same(ours, theirs):
    """Whether figures agree wherever either has one, apart from zeros that only pad theirs."""
    ours, theirs = ours.dropna().align(theirs.dropna())
    padding = ours.isna() & (theirs == 0)
    return bool(len(ours)) and np.allclose(ours[~padding], theirs[~padding], rtol=1e-12, atol=0)


def as_q(survivors):
    alive = survivors.dropna()
    return (1 - alive.shift(-1) / alive)[alive > 0]


def close(ours, theirs):
    return ours.index.equals(theirs.dropna().index) and np.allclose(ours, theirs.dropna())


def select_outcome(table, select, ultimate):
    years = table.select.shape[1]
    if select.index.nlevels == 1:
        select = pd.concat({1: select}).swaplevel()
    wide = select.unstack().set_axis(table.select.columns, axis=1)
    by_attained_age = pd.concat({t: wide[t].set_axis(wide.index - t + 1) for t in wide}, axis=1)
    by_attained_age = by_attained_age[by_attained_age[1].notna()]
    ours = table.select.stack()
    if same(table.q, ultimate) and same(ours, wide.stack()):
        return "select and ultimate"
    if same(table.q, ultimate) and same(ours, by_attained_age.stack()):
        return "select by attained age, moved to the age at selection"
    if same(table.q, ultimate.set_axis(ultimate.index + years)) and same(ours, wide.stack()):
        return "ultimate by age at issue, moved to the attained age"
    return None


def outcome(table, parts, number, labels):
    """Say how a table equals pymort's values, or return None."""
    if isinstance(table, glmort.tables.ImprovementScale):
        rates = table.rates
        return "scale" if same(rates.stack() if rates.ndim == 2 else rates, parts[0]) else None
    if table.select is not None:
        return select_outcome(table, *parts)
    if year := labels.get("year") or labels.get("cohort"):
        theirs = parts[0].xs(year, level=1)
    else:
        theirs = pd.concat(parts) if labels["count"] < len(parts) else parts[number - 1]
    if theirs.index.nlevels == 2:
        theirs = theirs.droplevel(1)
    if same(table.q, theirs):
        return "q by age"
    return "survivors, turned into q" if close(table.q, as_q(theirs)) else None


def outcomes(path):
    tables = pymort.MortXML(path.read_text("utf-8-sig")).Tables
    parts = [
        table.Values["vals"].rename_axis([None] * table.Values.index.nlevels) for table in tables
    ]
    listing = glmort.list_tables(path)
    for number, labels in listing.assign(count=len(listing)).iterrows():
        try:
            yield outcome(glmort.read_table(path, number), parts, number, labels) or "DIFFERS"
        except glmort.DataError as error:
            causes = (cause for text, cause in CAUSES.items() if re.search(text, str(error)))
            yield next(causes, f"UNEXPLAINED: {error}")


def main():
    """Print the count of files for each outcome. A file counts under its first table that reads."""
    warnings.simplefilter("ignore", glmort.GlmortWarning)
    counts, faults = Counter(), []
    for path in tqdm(sorted(Path(pymort.__file__).parent.glob("table_xml/*.xml")), disable=None):
        found = list(outcomes(path))
        faults += [f"{path.name}: {each}" for each in set(found) if each[0].isupper()]
        counts[min(found, key=lambda each: each.startswith("refused"))] += 1
    print("| Outcome | Files |\n|---|---|")
    for name, count in sorted(counts.items(), key=lambda c: (c[0].startswith("refused"), -c[1])):
        print(f"| {name if name[0] == 'q' else name[0].upper() + name[1:]} | {count:,} |")
    print(f"| All | {counts.total():,} |", *faults, sep="\n")
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
