"""The mortality that ``glmort table`` and ``glmort annuity`` work from."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import glmort
from glmort._text import label
from glmort.cli import inputs, options
from glmort.errors import DataError, ModelError


def basis_options(
    files: inputs.Files = None,
    law: Annotated[
        str | None, Option(metavar="NAME", help="Graduate the data with this law first.")
    ] = None,
    ages: inputs.Ages = None,
    method: inputs.Method = "likelihood",
    likelihood: inputs.Likelihood = "quasipoisson",
    fix: inputs.Fix = None,
    close: Annotated[
        str | None,
        Option(
            metavar="NAME", help="kannisto, kannisto_likelihood, denuit_goderniaux, a law, or none."
        ),
    ] = None,
    fit_ages: Annotated[
        str | None, Option(metavar="LOW-HIGH", help="The ages to which the closing is fitted.")
    ] = None,
    from_age: Annotated[
        int | None, Option(metavar="AGE", help="The first age that closing replaces.")
    ] = None,
    to_age: Annotated[
        int | None, Option(metavar="AGE", help="The last age: 120, or 130 for denuit_goderniaux.")
    ] = None,
    blend: Annotated[
        int, Option(metavar="YEARS", help="Pass to the closing curve over so many ages.")
    ] = 0,
    fractional: Annotated[
        str | None, Option(metavar="NAME", help="Within an age: constant_force or uniform.")
    ] = None,
    table: Annotated[
        str | None,
        Option(metavar="WHICH", help="Of several tables: a number, or words from its name."),
    ] = None,
    selected_at: Annotated[
        int | None, Option(metavar="AGE", help="Follow a life selected at this age.")
    ] = None,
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
) -> None:
    """Declare the options that name a table, or data from which to make one."""


@dataclass
class Basis:
    """A life table, with the fit behind it if there is one, and how it was reached."""

    table: Any
    fit: Any
    notes: list[str]
    experience: Any = None


def _published(path: Path, given: dict[str, Any], reading: dict[str, Any]) -> Basis | None:
    from glmort.tables import LifeTable

    try:
        glmort.list_tables(path, **reading)
    except DataError:
        if given["table"] or path.suffix.lower() == ".xml":
            raise
        return None
    which = int(given["table"]) if (given["table"] or "").isdecimal() else given["table"]
    labels = options.single_values(given["where"], "--where", "sex=male")
    table = glmort.read_table(path, which, **{**labels, **reading})
    if not isinstance(table, LifeTable):
        raise DataError(f"{path.name} is an improvement scale. Give a life table.")
    notes = [f"Read {label(path.name)}: {repr(table).removeprefix('<LifeTable: ')[:-1]}."]
    if given["selected_at"] is not None:
        table = table.selected_at(given["selected_at"])
    elif table.select is not None:
        notes.append("Values use the ultimate rates; --selected-at uses the select ones.")
    if ages := options.age_range(given["ages"], "--ages"):
        table = LifeTable.from_survival(table, ages, open_last=False, name=table.name)
    return Basis(table, None, notes)


def _from_data(given: dict[str, Any], reading: dict[str, Any]) -> Basis:
    from glmort.tables import LifeTable

    if given["table"] or given["selected_at"] is not None:
        raise ModelError("--table and --selected-at are for published tables. Leave them out.")
    conventions = {name: given[name] for name in ("exposure", "age_basis")}
    experience = inputs.load(given["files"], given["dataset"], **conventions, **reading)
    experience = inputs.shaped(experience, given["where"], given["cohorts"], given["pool"])
    ages = options.age_range(given["ages"], "--ages")
    if not given["law"]:
        table = LifeTable.from_experience(
            experience, ages, fractional=given["fractional"] or "constant_force"
        )
        return Basis(
            table, None, [f"Took crude rates from {experience._origin}.", *table.notes], experience
        )
    model = {
        "method": given["method"],
        "likelihood": given["likelihood"],
        "fixed": options.fixed_values(given["fix"]),
    }
    fit = glmort.graduate(experience, given["law"], ages=ages, **model)
    cells = fit._solution.cells
    span = int(cells["age"].min()), int((cells["age"] + cells["width"]).max()) - 1
    table = LifeTable.from_survival(
        fit, span, open_last=False, name=f"{fit._solution.model.law.title} graduation"
    )
    failed = (
        [f"It fails these graduation tests: {', '.join(names)}."]
        if (names := fit.tests().failed)
        else []
    )
    equation = "; ".join(fit.equation.splitlines()).rstrip(".")
    return Basis(
        table,
        fit,
        [
            f"Graduated {experience._origin}, ages {span[0]} to {span[1]}: {equation}.",
            *failed,
            *fit.notes,
        ],
        experience,
    )


def load(given: dict[str, Any]) -> Basis:
    """Read a published table, or make one from data, given the command's options by name."""
    files, reading = (
        given["files"],
        inputs.reading(*(given[name] for name in ("sheet", "column", "decimal", "encoding"))),
    )
    if not given["law"] and (
        given["fix"] or (given["method"], given["likelihood"]) != ("likelihood", "quasipoisson")
    ):
        raise ModelError("--method, --likelihood and --fix are for graduating. Give --law too.")
    for_data = any(
        given[name] for name in ("law", "pool", "cohorts", "dataset", "exposure", "age_basis")
    )
    basis = (
        _published(files[0], given, reading) if files and len(files) == 1 and not for_data else None
    )
    basis = basis or _from_data(given, reading)
    if given["fractional"]:
        basis.table = basis.table.with_fractional(given["fractional"])
    return basis


def _closing_law(basis: Basis, name: str, ages: tuple[float, float] | None) -> Any:
    """Fit a law to the old ages: by likelihood to data, or by least squares to a table."""
    if ages is None:
        raise ModelError(f"Closing with {name} needs the ages to fit it to. Give --fit-ages.")
    if basis.experience is not None and not basis.experience._rates_only:
        return glmort.graduate(basis.experience, name, ages=ages)
    rates = basis.table.m.rename("rate").reset_index()
    return glmort.graduate(rates, name, ages=ages, method="relative_least_squares")


def close(basis: Basis, given: dict[str, Any], default: str | None) -> None:
    """Close the table as asked; otherwise by its own fit, or else by `default` if it needs it."""
    from glmort.tables import close
    from glmort.tables.closing import METHODS

    ages, method = options.age_range(given["fit_ages"], "--fit-ages"), given["close"]
    shape = {name: given[name] for name in ("to_age", "from_age", "blend")}
    if method is None and (ages or any(shape.values()) or not basis.table.closed):
        method = (
            basis.fit
            if basis.fit and not ages
            else "kannisto"
            if ages or any(shape.values())
            else default
        )
    if method in (None, "none"):
        return
    if isinstance(method, str) and method.lower().replace("-", "_") not in METHODS:
        method = _closing_law(basis, method, ages)
        shape["from_age"], ages = shape["from_age"] or int(ages[1] if ages else 0) + 1, None
    basis.table = close(basis.table, method, ages, **shape, experience=basis.experience)  # type: ignore[arg-type]
    basis.notes.append(str(basis.table.closing))
