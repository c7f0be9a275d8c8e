"""From rows to the cells that a model is fitted to: choosing, checking and pooling."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmort._text import counted, label, listed
from glmort._types import Array
from glmort.experience.ages import age_label
from glmort.experience.experience import Experience

_MARGINS = {"all", "(all)", "both", "both sexes", "persons", "total", "totals"}
_LEFT_OUT = {
    "outside_ages": "outside the fitted ages",
    "partly_outside_ages": "for a band only partly inside the fitted ages",
    "open_group": "for the open age group {ages} (open_group=True or --open-group fits it)",
    "empty": "with no exposure and no deaths (age {ages})",
}


@dataclass(frozen=True)
class CellRule:
    """Which rows to use, and what a cell is."""

    ages: tuple[float, float] | None
    open_group: bool
    exposure: str
    covariates: Sequence[str]
    binomial: bool


@dataclass(frozen=True)
class Cells:
    """Pooled cells, in order of group, covariates and age."""

    frame: pd.DataFrame
    #: Group g is ``frame[edges[g]:edges[g + 1]]``.
    edges: Array
    #: Why a group cannot be fitted.
    faults: dict[int, str]
    row_counts: dict[str, int]
    notes: list[str]


def _left_out(frame: pd.DataFrame, rule: CellRule) -> dict[str, Array]:
    age, width = frame["age"].to_numpy(), frame["width"].to_numpy()
    deaths, exposure = frame["deaths"].to_numpy(), frame["exposure"].to_numpy()
    low, high = rule.ages or (-np.inf, np.inf)
    is_open = np.isinf(width)
    last = np.where(is_open, age, age + np.maximum(width - 1, 0))
    nothing = (exposure == 0) & ((deaths == 0) | np.isnan(deaths))
    reasons = {
        "outside_ages": (age > high) | (age + width <= low),
        "open_group": is_open & (not rule.open_group),
        "partly_outside_ages": (age < low) | (last > high),
        "empty": nothing | (np.isnan(deaths) & np.isnan(exposure)),
    }
    taken = np.zeros(len(frame), dtype=bool)
    for rows in reasons.values():
        rows &= ~taken
        taken |= rows
    return reasons


def _converted(experience: Experience, rule: CellRule) -> Array:
    frame = experience._frame
    if experience.exposure == rule.exposure:
        return frame["exposure"].to_numpy()
    half = 0.5 if rule.exposure == "initial" else -0.5
    return (frame["exposure"] + half * frame["deaths"]).to_numpy()


def _row_faults(experience: Experience, rule: CellRule, exposure: Array) -> dict[str, Array]:
    frame = experience._frame
    deaths, given = frame["deaths"].to_numpy(), frame["exposure"].to_numpy()
    faults = {
        "the count of deaths is missing": np.isnan(deaths),
        "the exposure is missing": np.isnan(given),
        "a count is negative or infinite": (np.minimum(deaths, given) < 0)
        | np.isinf(np.maximum(deaths, given)),
        "there are deaths but no exposure": given == 0,
        "there are more deaths than lives, which a binomial likelihood cannot have": rule.binomial
        & (deaths > exposure),
        "initial exposure less half the deaths leaves no central exposure": exposure <= 0,
    }
    return faults | {
        f"{label(name)} is missing": frame[name].isna().to_numpy() for name in rule.covariates
    }


def _codes(frame: pd.DataFrame, names: Sequence[str]) -> list[Array]:
    """Return integers that sort as each column does."""
    return [pd.factorize(frame[name], sort=True)[0] for name in names]


def _overlapping(experience: Experience, rows: Array) -> Array:
    """Return rows whose ages overlap another band's with the same covariates."""
    frame = experience._frame.iloc[rows]
    age, width = frame["age"].to_numpy(), frame["width"].to_numpy()
    if (width == 1).all():
        return rows[:0]
    codes = _codes(frame, experience.covariates)
    order = np.lexsort([width, age, *codes])
    age, width = age[order], width[order]
    clash = (age[1:] < (age + width)[:-1] - 1e-9) & (
        (age[1:] != age[:-1]) | (width[1:] != width[:-1])
    )
    for code in codes:
        clash &= np.diff(code[order]) == 0
    return rows[order[1:][clash]]


def _pooled_over(
    frame: pd.DataFrame, names: list[str], rows: Array, same_cell: Array
) -> dict[str, Array]:
    """Return each column that varies inside a cell, with its rows there that look like totals."""
    pooled = {}
    for name in names if same_cell.any() else []:
        codes, values = pd.factorize(frame[name].iloc[rows], use_na_sentinel=False)
        mixed = np.flatnonzero(same_cell & (np.diff(codes) != 0))
        if mixed.size:
            margin = np.array([str(value).strip().casefold() in _MARGINS for value in values])
            both = np.concatenate([mixed, mixed + 1])
            pooled[name] = rows[both[margin[codes[both]]]]
    return pooled


def _notes(experience: Experience, rule: CellRule, left_out: dict[str, Array]) -> list[str]:
    notes = []
    for reason, rows in left_out.items():
        if rows.any():
            ages = ""
            if "{ages}" in _LEFT_OUT[reason]:
                bands = experience._frame.loc[rows, ["age", "width"]].drop_duplicates()
                ages = listed(age_label(*band) for band in bands.sort_values("age").to_numpy())
            words = _LEFT_OUT[reason].format(ages=ages)
            notes.append(f"Left out {counted(int(rows.sum()), 'row')} {words}.")
    if experience.exposure != rule.exposure:
        notes.append(
            f"Converted {experience.exposure} exposure to {rule.exposure} in every row used, "
            "by central = initial - deaths / 2."
        )
    return notes


def make_cells(experience: Experience, rule: CellRule, group: Array | None = None) -> Cells:
    """Pool an experience into cells; `group` numbers each row's group from 0."""
    frame = experience._frame
    group = np.zeros(len(frame), dtype=int) if group is None else group
    left_out = _left_out(frame, rule)
    used = ~np.any(list(left_out.values()), axis=0)
    exposure = _converted(experience, rule)
    faults: dict[int, str] = {}

    def blame(rows: Array, fault: str, advice: str) -> None:
        groups, firsts, counts = np.unique(group[rows], return_index=True, return_counts=True)
        for number, row, count in zip(groups.tolist(), rows[firsts], counts, strict=True):
            if number not in faults:
                more = f", as in {counted(count - 1, 'more row')}" if count > 1 else ""
                figures = "deaths {:g}, exposure {:g}".format(
                    *frame[["deaths", "exposure"]].iloc[row]
                )
                faults[number] = (
                    f"{experience._describe_row(row)}: {fault} ({figures}){more}. {advice}"
                )

    for fault, bad in _row_faults(experience, rule, exposure).items():
        blame(np.flatnonzero(bad & used), fault, "Correct the row, or fit ages that leave it out.")
    rows = np.flatnonzero(used)
    overlap = "its ages overlap another row's, so lives would count twice"
    blame(_overlapping(experience, rows), overlap, "Keep one set of age bands.")

    keys = [group[rows], *_codes(frame.iloc[rows], [*rule.covariates, "age", "width"])]
    order = np.lexsort(keys[::-1])
    rows = rows[order]
    same_cell = np.all([np.diff(key[order]) == 0 for key in keys], axis=0)
    firsts = np.flatnonzero(np.concatenate([[True], ~same_cell])[: len(rows)])
    unused = [name for name in experience.covariates if name not in rule.covariates]
    pooled = _pooled_over(frame, unused, rows, same_cell)
    for name, margins in pooled.items():
        blame(
            margins, "it is a total, which would be added to its parts", f"Select on {label(name)}."
        )

    cells = frame[["age", "deaths", "exposure", *rule.covariates, "width"]].iloc[rows[firsts]]
    cells = cells.reset_index(drop=True).assign(
        deaths=np.add.reduceat(frame["deaths"].to_numpy()[rows], firsts),
        exposure=np.add.reduceat(exposure[rows], firsts),
    )
    edges = np.searchsorted(group[rows[firsts]], np.arange(group.max() + 2))
    for number in np.flatnonzero(np.diff(edges) == 0).tolist():
        ages = f" at ages {rule.ages[0]:g} to {rule.ages[1]:g}" if rule.ages else ""
        faults[number] = (
            f"There are no rows with exposure{ages} to fit. Check the ages and selection."
        )

    notes = _notes(experience, rule, left_out)
    if len(cells) < len(rows):
        over = f"over {listed(pooled)}" if pooled else "where rows repeat an age"
        notes.append(
            f"Summed {counted(len(rows), 'row')} into {counted(len(cells), 'cell')}, {over}."
        )
    counts = {reason: int(rows.sum()) for reason, rows in left_out.items()}
    return Cells(cells, edges, faults, {"given": len(frame), **counts, "used": len(rows)}, notes)
