"""``glmort table``."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from glmort._text import paragraphs, wrapped
from glmort.cli import inputs, mortality
from glmort.cli.output import (
    check_outputs,
    errors_explained,
    show,
    show_json,
    show_written,
    write_outputs,
)
from glmort.cli.shared_options import with_options


@with_options(inputs.data_options, mortality.mortality_options)
def table(
    given: dict[str, Any],
    output: Annotated[
        Path | None, Option(metavar="FILE", help="Write the table: .csv, .xlsx or .xml.")
    ] = None,
    save: inputs.Save = None,
    report: inputs.Report = None,
    as_json: inputs.Json = False,
) -> None:
    """Make a closed life table, from data or from another table."""
    with errors_explained():
        check_outputs([output], given["files"], report, save)
        found = mortality.load(given)
        found.close(given["close"], mortality.shape(given), default="kannisto")
        if found.table.closing is None and given["close"] is None:
            found.notes.append("The table is closed already; --close replaces its oldest ages.")
        found.table.notes = tuple(note for note in found.notes if note != str(found.table.closing))
        write_outputs(found.table, output, save, report)
    if as_json:
        show_json(found.table.to_dict() | {"notes": found.notes})
    else:
        rows = [] if output else found.table.blocks()[0].lines()
        show(paragraphs([rows, wrapped(found.notes, "- ")]))
        show_written([output, save, report])
