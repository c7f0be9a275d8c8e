"""``glmort table``."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import glmort
from glmort._text import paragraphs, wrapped
from glmort.cli import basis, inputs
from glmort.cli.output import check_outputs, errors_explained, show, show_json, show_written
from glmort.cli.shared_options import with_options


@with_options(inputs.data_options, basis.basis_options)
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
        if found.table.closing is None and given["close"] is None:
            found.notes.append("The table is closed already; --close replaces its oldest ages.")
        if output is not None:
            glmort.write(found.table, output)
    if as_json:
        rows = found.table.to_frame().to_dict("records")
        show_json(
            {
                "closed": found.table.closed,
                "closing": basis.closing_record(found),
                "notes": found.notes,
                "table": rows,
            }
        )
    else:
        show(paragraphs([[] if output else found.table._lines(), wrapped(found.notes, "- ")]))
        show_written([output])
