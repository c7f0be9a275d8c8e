"""``glmort table``."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import glmort
from glmort._text import columns, paragraphs, wrapped
from glmort.cli import basis, inputs
from glmort.cli.output import check_outputs, errors_explained, show, show_json, show_written
from glmort.cli.shared_options import with_options

_FORMATS = {"q": ".6f", "m": ".6f", "l": ",.1f", "d": ",.1f", "e": ".2f"}


def _lines(table: Any) -> list[str]:
    from glmort.experience.ages import age_label

    frame = table.to_frame()
    names = [name for name in _FORMATS if name in frame]
    rows = [
        [
            age_label(row["age"], row.get("width", 1)),
            *(format(row[name], _FORMATS[name]) for name in names),
        ]
        for row in frame.to_dict("records")
    ]
    return columns([["age", *names], *rows], ">" * (len(names) + 1))


@with_options(basis.basis_options)
def table(
    given: dict[str, Any],
    output: Annotated[
        Path | None, Option(metavar="FILE", help="Write the table: .csv, .xlsx or .xml.")
    ] = None,
    as_json: inputs.Json = False,
) -> None:
    """Make a closed life table, from data or from another table."""
    with errors_explained():
        check_outputs([output], given["files"])
        found = basis.load(given)
        basis.close(found, given, default="kannisto")
        if output is not None:
            glmort.write(found.table, output)
    if as_json:
        closing = found.table.closing and dict(vars(found.table.closing))
        if closing and closing["r_squared"] is not None:
            closing["r_squared"] = closing["r_squared"].to_dict()
        rows = found.table.to_frame().to_dict("records")
        show_json(
            {"closed": found.table.closed, "closing": closing, "notes": found.notes, "table": rows}
        )
    else:
        show(paragraphs([[] if output else _lines(found.table), wrapped(found.notes, "- ")]))
        show_written([output])
