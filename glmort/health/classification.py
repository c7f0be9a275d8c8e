"""From conditions, which overlap, to ordered health states, which do not."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from glmort._ages import age_label
from glmort._text import label, listed
from glmort.errors import DataError, ModelError
from glmort.health.tidy import band_keys, chapter_of, checked, widened

Groups: TypeAlias = Mapping[str, Collection[Any]]
Overlap: TypeAlias = str | Callable[[pd.Series], float]

#: The ICD-10 chapters in each of Li, Sherris, Ziveyi and Villegas's states, best first.
PRESET_GROUPS: dict[str, tuple[int, ...]] = {
    "H1": (4, 5, 7, 8, 12, 13, 14, 16),
    "H2": (3, 6, 9, 10, 11),
    "H3": (1, 15),
    "H4": (2,),
}
# The share with at least one of some conditions, and the assumption in words.
_OVERLAPS: dict[str, tuple[Callable[[pd.Series], float], str]] = {
    "independent": (lambda p: 1 - (1 - p).prod(), "occur independently within an age band"),
    "nested": (lambda p: p.max(), "overlap as far as they can"),
    "disjoint": (lambda p: p.sum(), "outside the first state never occur together"),
}


def _members(groups: Groups, present: Sequence[Any]) -> tuple[dict[str, list[Any]], list[str]]:
    """Return each state's chapters that are in the data, and those that are not."""
    if not (isinstance(groups, Mapping) and len(groups) > 1):
        raise ModelError("groups must give the chapters of two or more states, best first.")
    members: dict[str, list[Any]] = {
        label(name): [chapter_of(each) for each in chapters]
        if isinstance(chapters, Collection) and not isinstance(chapters, str)
        else [chapter_of(chapters)]
        for name, chapters in groups.items()
    }
    every = [chapter for chapters in members.values() for chapter in chapters]
    if twice := [chapter for chapter in every if every.count(chapter) > 1]:
        raise ModelError(f"Chapter {label(twice[0])} is in the groups twice. Give it one state.")
    found = {name: [each for each in members[name] if each in present] for name in members}
    if empty := [name for name in list(found)[1:] if not found[name]]:
        raise DataError(
            f"The data have no chapter of {listed(empty)}; they have {listed(present)}. Give other"
            " groups."
        )
    return found, [chapter for chapter in every if chapter not in present]


def state_prevalence(
    conditions: pd.DataFrame, groups: Groups = PRESET_GROUPS, *, overlap: Overlap = "independent"
) -> pd.DataFrame:
    """Turn chapters' prevalences into the shares in exclusive states, by worst condition.

    Those with no condition, or only with those of chapters in no group, are in the first state.

    Parameters
    ----------
    conditions : DataFrame
        Columns ``age``, ``chapter``, ``prevalence`` and, for several surveys, ``year``.
    groups : dict
        The chapters of each state, best first.
    overlap : {"independent", "nested", "disjoint"} or callable
        How conditions occur together within a band. "nested" and "disjoint" give the fewest and
        the most ill people possible. A function takes a Series of prevalences by chapter, named
        by its band, and returns the share with at least one of those conditions.

    Returns
    -------
    DataFrame
        Columns ``age``, ``width``, ``state`` and ``prevalence``, and any ``year``, as
        `fit_transitions` takes them. ``attrs["notes"]`` states the assumption.

    Examples
    --------
    >>> import pandas as pd
    >>> ill = pd.DataFrame({"age": "65-74", "chapter": [9, 2], "prevalence": [0.5, 0.1]})
    >>> shares = state_prevalence(ill, {"well": [], "heart": [9], "cancer": [2]})
    >>> shares["prevalence"].round(2).tolist()
    [0.45, 0.45, 0.1]
    """
    if not (callable(overlap) or str(overlap) in _OVERLAPS):
        raise ModelError(
            f"Unknown overlap {overlap!r}. Choose from {listed(_OVERLAPS)}, or give a function."
        )
    any_of, words = (overlap, "overlap by your rule") if callable(overlap) else _OVERLAPS[overlap]
    what = "table of conditions"
    frame = checked(conditions, what, ["age", "chapter"], ["prevalence"])
    wide = widened(frame, "chapter", "prevalence", what)
    members, absent = _members(groups, list(wide))
    names, rows = list(members), []
    for band, shares in wide.iterrows():
        place = dict(zip(band_keys(frame), band, strict=True))
        shares = shares.rename(age_label(place["age"], place["width"]))
        at_least = [
            float(any_of(shares.loc[[each for name in names[first:] for each in members[name]]]))
            for first in range(1, len(names))
        ]
        exactly = -np.diff([1, *at_least, 0])
        if not (exactly >= -1e-12).all():
            raise DataError(
                f"At age {shares.name} a state's share would be below 0 if conditions {words}."
                " Choose another overlap."
            )
        rows += [
            {**place, "state": name, "prevalence": max(0.0, share)}
            for name, share in zip(names, exactly, strict=True)
        ]
    result = pd.DataFrame(rows)
    result["state"] = pd.Categorical(result["state"], names, ordered=True)
    notes = [
        f"Each person is in the state of their worst condition, assuming that conditions {words}."
    ]
    if absent:
        notes.append(f"The groups' chapters {listed(absent)} have no prevalence, and count as 0.")
    if spare := [each for each in wide if not any(each in some for some in members.values())]:
        notes.append(f"Chapters {listed(spare)} are in no group, and leave a person in {names[0]}.")
    result.attrs["notes"] = [*frame.attrs.get("notes", ()), *notes]
    return result


def state_experience(
    causes: pd.DataFrame, prevalence: pd.DataFrame, groups: Groups = PRESET_GROUPS
) -> pd.DataFrame:
    """Return deaths and exposure by state, from deaths by chapter and the states' shares.

    A death from one of a state's chapters is taken to be a death in that state. Deaths from
    chapters in no group, such as accidents, are shared out in proportion to exposure.

    Parameters
    ----------
    causes : DataFrame
        Columns ``age``, ``chapter``, ``deaths``, ``population`` and any ``year``, for all causes.
        Each band must lie within a band of `prevalence`, in the same year if both have years.
    prevalence : DataFrame
        From `state_prevalence`.
    groups : dict
        The same groups.

    Returns
    -------
    DataFrame
        Columns ``age``, ``width``, ``state``, ``deaths``, ``exposure`` and any ``year``.

    Examples
    --------
    >>> import pandas as pd
    >>> groups = {"well": [], "cancer": [2]}
    >>> ill = pd.DataFrame({"age": ["65-74"], "chapter": 2, "prevalence": 0.25})
    >>> dead = pd.DataFrame({"age": "65-69", "chapter": [2, 20], "deaths": 8, "population": 400})
    >>> state_experience(dead, state_prevalence(ill, groups), groups)["deaths"].tolist()
    [6.0, 10.0]
    """
    what = "table of causes"
    frame = checked(causes, what, ["age", "chapter"], ["deaths", "population"])
    deaths, people = (widened(frame, "chapter", name, what) for name in ("deaths", "population"))
    if (people.max(axis=1) > people.min(axis=1)).any():
        raise DataError(
            "The population differs between chapters. Give the band's whole population."
        )
    members, _ = _members(groups, list(deaths))
    mix = checked(prevalence, "prevalence", ["age", "state"], ["prevalence"])
    mix = widened(mix.assign(state=mix["state"].map(label)), "state", "prevalence", "prevalence")
    if set(mix) != set(members):
        raise DataError(f"The prevalence has states {listed(mix)}, not those of the groups.")
    bands, rows, outside = mix.index.to_frame(), [], []
    for band, died in deaths.iterrows():
        place = dict(zip(band_keys(frame), band, strict=True))
        around = bands["age"].le(place["age"]) & (bands["age"] + bands["width"]).ge(
            place["age"] + place["width"]
        )
        if "year" in bands and "year" in place:
            around &= bands["year"].map(label) == label(place["year"])
        if around.sum() > 1:
            raise DataError("There are several surveys, but the deaths have no year. Add it.")
        if not around.any():
            outside.append(" in ".join([age_label(*band[-2:]), *map(label, band[:-2])]))
            continue
        own = {name: died.loc[chapters].sum() for name, chapters in members.items()}
        shares, spare = mix[around].iloc[0], max(died.sum() - sum(own.values()), 0)
        rows += [
            {
                **place,
                "state": name,
                "deaths": own[name] + spare * shares[name],
                "exposure": people.loc[band].iloc[0] * shares[name],
            }
            for name in members
        ]
    if not rows:
        raise DataError("No band of deaths lies within a band of prevalence. Check ages and years.")
    result = pd.DataFrame(rows)
    result["state"] = pd.Categorical(result["state"], list(members), ordered=True)
    result.attrs["notes"] = [
        *frame.attrs.get("notes", ()),
        "A death from one of a state's chapters counts in that state, and other deaths are shared"
        " out by exposure.",
        *[f"Left out deaths at ages with no prevalence: {listed(outside)}."] * bool(outside),
    ]
    return result
