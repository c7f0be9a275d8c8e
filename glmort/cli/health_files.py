"""Reading and selecting the files of ``glmort health``."""

from typing import Any

import glmort
from glmort._text import label, listed
from glmort.cli import options
from glmort.errors import DataError, ModelError

#: The roles that each tidy file can have, besides age and year.
_ROLES = {
    "prevalence": ("state", "prevalence", "count"),
    "conditions": ("chapter", "prevalence", "population"),
    "causes": ("chapter", "deaths", "population"),
    "index": ("chapter", "index"),
    "state_mortality": ("state", "deaths", "exposure"),
}
TIDY = tuple(_ROLES)


def _read_one(name: str, path: Any, named: dict[str, str], dialect: dict[str, Any]) -> Any:
    from glmort.io.health import read_health

    roles = (*_ROLES[name], *(() if name == "index" else ("age", "year")))
    own = {role: column for role, column in named.items() if role in roles} or None
    reader: Any = glmort.read if name == "state_mortality" else read_health
    return reader(path, columns=own, **dialect)


def _selected(table: Any, name: str, wanted: list[str]) -> Any:
    """Return the rows that meet one condition, or None if the table has no such column."""
    is_frame = hasattr(table, "columns")
    known = list(table.columns) if is_frame else table.covariates
    if (column := options.column_named(name, known)) not in known:
        return None
    if not is_frame:
        return options.selected(table, {column: wanted})
    texts = table[column].map(lambda value: label(value).casefold())
    values = [
        part.strip().casefold()
        for value in wanted
        for part in ([value] if value.casefold() in set(texts) else value.split(","))
    ]
    if absent := [value for value in values if value not in set(texts)]:
        raise DataError(
            f"{table.attrs['file']} has no {label(column)} '{label(absent[0])}'. Choose from:"
            f" {listed(table[column].unique(), 40)}."
        )
    return table[texts.isin(values)]


def read_tidy(paths: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """Read the health files, and apply --health-where to each that has the column."""
    named = options.single_values(given["health_column"], "--health-column", "state=level")
    roles = ["age", "year", *(role for name in paths for role in _ROLES[name])]
    if unknown := [role for role in named if role not in roles]:
        raise ModelError(
            f"--health-column has no role {label(unknown[0])} in these files. Choose from:"
            f" {listed(dict.fromkeys(roles))}."
        )
    dialect = {name: given[name] for name in ("decimal", "encoding")}
    tables = {name: _read_one(name, path, named, dialect) for name, path in paths.items()}
    for column, wanted in options.pairs(
        given["health_where"], "--health-where", "sex=male"
    ).items():
        chosen = {name: _selected(table, column, wanted) for name, table in tables.items()}
        if all(table is None for table in chosen.values()):
            raise DataError(f"No health file has a column '{label(column)}' to select on.")
        tables |= {name: table for name, table in chosen.items() if table is not None}
    return tables
