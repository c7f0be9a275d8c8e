"""``glmort exposure``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import glmort
from glmort.cli import inputs, options
from glmort.cli.output import check_outputs, errors_explained, show, show_json, show_written


def exposure(
    file: Annotated[Path, Argument(metavar="FILE", help="Records with entry, exit and who died.")],
    output: Annotated[
        Path | None, Option(metavar="FILE", help="Write deaths and exposure: .csv or .xlsx.")
    ] = None,
    by: Annotated[
        list[str] | None,
        Option(
            metavar="COLUMN",
            help="Split by year, duration or a column. Repeatable; sex by default.",
        ),
    ] = None,
    start: Annotated[str | None, Option(metavar="DATE", help="The study's first day.")] = None,
    end: Annotated[str | None, Option(metavar="DATE", help="The study's last day.")] = None,
    amounts: Annotated[
        str | None, Option(metavar="COLUMN", help="Weight each life by this.")
    ] = None,
    died: Annotated[
        list[str] | None, Option(metavar="STATUS", help="A status that means death. Repeatable.")
    ] = None,
    dayfirst: Annotated[
        bool | None, Option("--day-first/--month-first", help="The order in dates like 01/02/2020.")
    ] = None,
    age_unit: Annotated[
        str, Option(metavar="UNIT", help="Of exact ages: years, months or days.")
    ] = "years",
    time_unit: Annotated[
        str | None, Option(metavar="UNIT", help="Of the time followed, if it is in doubt.")
    ] = None,
    age_basis: inputs.AgeBasis = None,
    pool: inputs.Pool = None,
    rejected: Annotated[
        Path | None, Option(metavar="FILE", help="Write every impossible record, with the reason.")
    ] = None,
    sheet: Annotated[str | None, Option(metavar="NAME", help="The sheet to read.")] = None,
    column: inputs.Columns = None,
    cells: inputs.Cells = None,
    header_rows: inputs.HeaderRows = None,
    decimal: inputs.Decimal = None,
    encoding: inputs.Encoding = None,
    as_json: inputs.Json = False,
) -> None:
    """Turn records of single lives into deaths and exposure."""
    from glmort.cli.description import experience_record, experience_text

    with errors_explained():
        check_outputs([output, rejected], [file])
        experience = glmort.read_records(
            file,
            by=options.grouping(by, []) or None,
            start=start,
            end=end,
            amounts=amounts,
            died=died or None,
            dayfirst=dayfirst,
            age_unit=age_unit,
            age_basis=age_basis or "last",
            time_unit=time_unit,
            sheet=sheet,
            columns=options.single_values(column, "--column", "died=status") or None,
            cells=cells,
            header_rows=header_rows,
            decimal=decimal,
            encoding=encoding,
        )
        experience = options.pooled(experience, pool)
        for result, path in ((experience, output), (experience.rejected, rejected)):
            if path is not None:
                glmort.write(result, path)
    record = {**experience_record(experience), "rejected": len(experience.rejected)}
    if as_json:
        show_json(record)
    else:
        show(experience_text(record))
        show_written([output, rejected])
