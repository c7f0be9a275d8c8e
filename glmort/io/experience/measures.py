"""From any two of deaths, exposure and rates to deaths and exposure."""

import numpy as np
import pandas as pd

from glmort._text import counted, label, listed
from glmort._types import Array
from glmort.errors import DataError
from glmort.experience.ages import parse_age
from glmort.io.layout.labels import holds_numbers, typed
from glmort.io.layout.names import KEYS, RATES
from glmort.io.layout.pieces import Piece


def convention(piece: Piece, measure: str, given: str | None, source: str) -> str | None:
    """Return the kind of exposure or the age basis: the user's, or else the column name's."""
    named = piece.meanings[measure].convention if measure in piece.meanings else None
    kinds = ("central", "initial") if measure == "exposure" else ("last", "nearest", "next")
    named = named if named in kinds else None
    if given and named and given != named:
        raise DataError(
            f"{source}: the {measure} column's name says {named}, but {given} was asked for. "
            "Leave the option out, or rename the column."
        )
    return given or named


def check_rate_scale(rates: Array, ages: Array, source: str) -> None:
    """Refuse rates that must be percentages or per thousand."""
    known = rates > 0
    under_90 = rates[known & (ages < 90)]
    if (
        np.mean(under_90 > 1) > 0.1
        if under_90.size
        else known.any() and np.median(rates[known]) > 2
    ):
        raise DataError(
            f"{source}: many rates are above 1 (up to {np.nanmax(rates):g}), so they seem to be "
            "per 100 or per 1,000. Say which in the column's name, as 'rate per 1000'."
        )


def _deaths_per_exposure(rates: Array, kind: str, exposure: str) -> tuple[Array, str]:
    if (kind, exposure) == ("q", "central"):
        return -np.log1p(-rates), "-log(1 - q)"
    if (kind, exposure) == ("m", "initial"):
        return rates / (1 + rates / 2), "m / (1 + m / 2)"
    return rates, "the rate" if kind == "rate" else kind


def _lacking(piece: Piece, source: str) -> DataError:
    lacking = "exposure" if "deaths" in piece.measures else "deaths"
    spare = [name for name in piece.labels if name not in KEYS and holds_numbers(piece.frame[name])]
    advice = f"Give a second file with the {lacking}."
    if spare:
        name, choices = label(spare[-1]), listed(spare).replace(", ", " or ")
        role = "q" if lacking == "deaths" and typed(piece.frame[spare[-1]]).max() < 2 else lacking
        advice = (
            f'If {choices} holds them, say so, as columns={{"{role}": "{name}"}} (--column'
            f" {role}={name}). The roles are deaths, exposure, m (central rates) and q"
            " (probabilities)."
        )
    names = listed(name for name, _ in piece.columns)
    return DataError(
        f"{source}: there is no column named {lacking}, and none of rates; the columns are {names}."
        f" {advice}"
    )


@np.errstate(divide="ignore", invalid="ignore")
def completed(
    piece: Piece, exposure: str | None, source: str, half_allowed: bool
) -> tuple[pd.DataFrame, str]:
    """Return the frame with deaths and exposure (or a rate alone), and the kind of exposure."""
    frame, measures = piece.frame, set(piece.measures)
    exposure = convention(piece, "exposure", exposure, source)
    kind = next((rate for rate in RATES if rate in measures), None)
    if measures >= {"deaths", "exposure"}:
        return frame.drop(columns=list(measures & set(RATES))), exposure or "central"
    if kind is None and half_allowed and set(piece.labels) <= set(KEYS):
        (lacking,) = {"deaths", "exposure"} - measures
        piece.notes.append(f"This is half of a pair: a fit needs a second file with the {lacking}.")
        return frame.assign(**{lacking: np.nan}), exposure or "central"
    if kind is None:
        raise _lacking(piece, source)
    codes, labels = pd.factorize(frame["age"])
    age, width = np.array([parse_age(each) for each in labels])[codes].T
    rates = frame[kind].to_numpy()
    check_rate_scale(rates, age, source)
    frame = frame.drop(columns=list(measures & set(RATES)))
    if measures <= set(RATES):
        if kind == "q":
            rates = np.where(rates < 1, -np.log1p(-rates) / width, np.nan)
            piece.notes.append(
                "Converted q to central rates at a constant force; a q of 1 gives none."
            )
        piece.notes.append("There are central rates only, with no deaths or exposure.")
        return (
            frame.assign(rate=np.where(np.isinf(width) & (kind == "q"), np.nan, rates)),
            "central",
        )
    if exposure is None and kind == "q":
        piece.notes.append("Took the exposure as initial, because the rates are q.")
    exposure = exposure or ("initial" if kind == "q" else "central")
    factor, words = _deaths_per_exposure(rates, kind, exposure)
    if "exposure" in measures:
        piece.notes.append(f"Worked out deaths as {words} times the exposure.")
        lives = frame["exposure"].to_numpy()
        return frame.assign(deaths=np.where(lives == 0, 0, factor * lives)), exposure
    deaths = frame["deaths"].to_numpy()
    # With no deaths, a missing rate means that nobody was exposed, and a rate of 0 says nothing.
    lives = np.where(
        factor > 0, deaths / factor, np.where(np.isnan(rates) & (deaths == 0), 0, np.nan)
    )
    unknown = int(np.count_nonzero(rates == 0))
    rest = f"; it is unknown in {counted(unknown, 'row')} with a rate of 0" if unknown else ""
    piece.notes.append(f"Worked out exposure as deaths over {words}{rest}.")
    return frame.assign(exposure=lives), exposure
