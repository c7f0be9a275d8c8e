"""``glmort annuity``."""

import math
from functools import partial
from typing import Annotated, Any

from typer import Option

import glmort
from glmort._text import columns, label, number, paragraphs, wrapped
from glmort.cli import basis, inputs
from glmort.cli.output import errors_explained, show, show_json
from glmort.cli.shared_options import with_options
from glmort.errors import ModelError


def _rate(text: str) -> float:
    return float(text.strip().removesuffix("%")) / (100 if text.strip().endswith("%") else 1)


def _interest(text: str) -> Any:
    """Read 0.03, 3%, or spot rates by term such as 1=2%,10=3%,60=3.5%."""
    try:
        if "=" not in text:
            return _rate(text)
        return {
            float(term): _rate(rate) for term, rate in (part.split("=") for part in text.split(","))
        }
    except ValueError:
        raise ModelError(
            f"'{label(text)}' is not a rate. Give 0.03, 3%, or a curve as 1=2%,60=3%."
        ) from None


@with_options(basis.basis_options)
def annuity(
    given: dict[str, Any],
    age: Annotated[list[float], Option(metavar="AGE", help="Exact age now. Repeatable.")],
    interest: Annotated[str, Option(metavar="RATE", help="0.03, 3%, or spot rates as 1=2%,60=3%.")],
    timing: Annotated[
        str | None, Option(metavar="WHEN", help="advance (the default), arrears or continuous.")
    ] = None,
    deferred: Annotated[float, Option(metavar="YEARS", help="The wait before payments start.")] = 0,
    term: Annotated[
        float | None, Option(metavar="YEARS", help="Years of payments; for life by default.")
    ] = None,
    frequency: Annotated[int, Option(metavar="NUMBER", help="Payments a year.")] = 1,
    escalation: Annotated[str, Option(metavar="RATE", help="The yearly rise in payments.")] = "0",
    assurance: Annotated[
        bool, Option("--assurance", help="Value 1 paid on death instead.")
    ] = False,
    as_json: inputs.Json = False,
) -> None:
    """Value an annuity on a table, or with an interval on a graduation."""
    with errors_explained():
        timing = timing or ("arrears" if assurance else "advance")
        terms: dict[str, Any] = {
            "timing": timing,
            "deferred": deferred,
            "term": term,
            "frequency": frequency,
        }
        terms |= {"interest": _interest(interest), "escalation": _interest(escalation)}
        found = basis.load(given)
        # A fit that is left as it is values on its own curve, and so has an interval.
        on_fit = found.fit and not any(
            given[name]
            for name in ("close", "fit_ages", "from_age", "to_age", "blend", "fractional")
        )
        if not on_fit:
            basis.close(found, given, default=None)
        source, rows = found.fit if on_fit else found.table, []
        for each in age:
            value: Any = partial(
                glmort.assurance if assurance else glmort.annuity, age=each, **terms
            )
            limits = (
                source.interval_for(value) if on_fit else dict.fromkeys(("low", "high"), math.nan)
            )
            spread = math.sqrt(value(source, statistic="variance"))
            rows.append(
                {
                    "age": each,
                    "value": value(source),
                    "low": limits["low"],
                    "high": limits["high"],
                    "standard_deviation": spread,
                }
            )
    kind = "assurance" if assurance else "annuity"
    if as_json:
        show_json({"kind": kind, **terms, "values": rows, "notes": found.notes})
        return
    titles = {
        "age": "age",
        "value": "value",
        **({"low": "95% low", "high": "95% high"} if on_fit else {}),
        "standard_deviation": "std. deviation",
    }
    figures = [
        [label(row["age"]), *(number(row[name], 7) for name in list(titles)[1:])] for row in rows
    ]
    words = [
        f"{kind.capitalize()} of 1{'' if assurance else ' a year'}",
        timing if timing == "continuous" else f"in {timing}",
    ]
    words += [f"{frequency} times a year"] * (frequency > 1) + [
        f"deferred {deferred:g} years"
    ] * bool(deferred)
    words += [
        "for life" if term is None else f"for {term:g} years",
        *[f"rising by {escalation}"] * bool(terms["escalation"]),
        f"at interest {interest}",
    ]
    show(
        paragraphs(
            [
                [", ".join(words)],
                columns([list(titles.values()), *figures], ">" * len(titles)),
                wrapped(found.notes, "- "),
            ]
        )
    )
