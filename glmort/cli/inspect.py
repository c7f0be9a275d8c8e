"""``glmort inspect``."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import glmort
from glmort._text import columns, counted, label, paragraphs
from glmort.cli import inputs
from glmort.cli.output import errors_explained, show, show_json
from glmort.errors import DataError, PublishedTableError


def _tables(path: Path, reading: dict[str, Any]) -> dict[str, Any]:
    listing = glmort.list_tables(path, **reading).reset_index().astype(object)
    record = {"kind": "tables", "source": path.name, "tables": listing.to_dict("records")}
    if len(listing) == 1:
        record["description"] = repr(glmort.read_table(path, **reading)).strip("<>")
    return record


def _tables_text(record: dict[str, Any]) -> str:
    if "description" in record:
        return f"{label(record['source'])} holds one table.\n{record['description']}"
    names = [name for name in record["tables"][0] if name not in ("name", "sheet")]
    names += ["name"] * (len(names) == 2)
    rows = [names, *([label(table[name]) for name in names] for table in record["tables"])]
    heading = f"{label(record['source'])} holds {counted(len(rows) - 1, 'table')}."
    return paragraphs([[heading], columns(rows, "<" * len(names))])


def inspect(
    files: inputs.Files = None,
    where: inputs.Where = None,
    pool: inputs.Pool = None,
    cohorts: inputs.Cohorts = False,
    exposure: inputs.Exposure = None,
    age_basis: inputs.AgeBasis = None,
    sheet: inputs.Sheets = None,
    column: inputs.Columns = None,
    decimal: inputs.Decimal = None,
    encoding: inputs.Encoding = None,
    dataset: inputs.Dataset = None,
    as_json: inputs.Json = False,
) -> None:
    """Show how files are understood, and what is left out. Two files are read as a pair."""
    from glmort.cli.description import experience_record, experience_text
    from glmort.tables import ImprovementScale

    def describe(paths: list[Path] | None) -> dict[str, Any]:
        conventions = {"exposure": exposure, "age_basis": age_basis, "_half_allowed": bool(paths)}
        try:
            experience = inputs.load(paths, dataset, **conventions, **reading)
        except PublishedTableError:
            if not paths or len(paths) > 1:
                raise
            return _tables(paths[0], reading)
        except DataError:
            if paths and len(paths) == 1:  # A plain improvement scale has no deaths or rates.
                with suppress(DataError):
                    if isinstance(glmort.read_table(paths[0], **reading), ImprovementScale):
                        return _tables(paths[0], reading)
            raise
        record = experience_record(inputs.shaped(experience, where, cohorts, pool))
        if experience._rates_only and paths:
            with suppress(DataError):
                count = counted(len(glmort.list_tables(paths[0], **reading)), "life table")
                record["notes"] += (f"The file also opens as {count}, with glmort.read_table.",)
        return record

    with errors_explained():
        reading = inputs.reading(sheet, column, decimal, encoding)
        apart = files and (len(files) > 2 or any(path.suffix.lower() == ".xml" for path in files))
        records = [describe([path]) for path in files or ()] if apart else [describe(files)]
    if as_json:
        show_json(records if len(records) > 1 else records[0])
    else:
        show(
            "\n\n".join(
                _tables_text(r) if r["kind"] == "tables" else experience_text(r) for r in records
            )
        )
