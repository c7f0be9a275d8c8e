"""The mortality that ``glmort table`` and ``glmort annuity`` work from."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import glmort
from glmort._text import label, listed
from glmort.cli import inputs, options
from glmort.errors import DataError, ModelError, PublishedTableError

#: The options that shape a closing, and so ask for one.
SHAPES = ("fit_ages", "from_age", "to_age", "blend", "x0", "uncentred")


def basis_options(
    law: Annotated[
        str | None, Option(metavar="NAME", help="Graduate the data with this law first.")
    ] = None,
    method: inputs.Method = "likelihood",
    likelihood: inputs.Likelihood = "quasipoisson",
    fix: inputs.Fix = None,
    open_group: inputs.OpenGroup = False,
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
    x0: Annotated[
        int | None, Option(metavar="AGE", help="Fix the first age that denuit_goderniaux fits.")
    ] = None,
    uncentred: Annotated[
        bool, Option("--uncentred", help="Choose that age by uncentred R-squared.")
    ] = False,
    fractional: Annotated[
        str | None, Option(metavar="NAME", help="Within an age: constant_force or uniform.")
    ] = None,
    table: inputs.Table = None,
    selected_at: Annotated[
        int | None, Option(metavar="AGE", help="Follow a life selected at this age.")
    ] = None,
) -> None:
    """Declare the options that name a table, or say how to make one from data."""


@dataclass
class Basis:
    """A life table, with the fit behind it if there is one, and how it was reached."""

    table: Any
    fit: Any
    notes: list[str]
    experience: Any = None


def _cut(table: Any, youngest: float, oldest: float) -> Any:
    """Return the rows that start within these ages, as they stand."""
    rows = [row for row, age in enumerate(table.edges[:-1]) if youngest <= age <= oldest]
    if not rows:
        raise ModelError(f"--ages leaves no row of the table, which has {table._description()}.")
    edges, q = table.edges[rows[0] : rows[-1] + 2], table._q[rows]
    cut = table._with_rows(edges, q, table._open_rate if edges[-1] == table.edges[-1] else None)
    cut._select = None
    return cut


def published(path: Path, given: dict[str, Any]) -> Basis | None:
    """Read a life table, or return None if the file holds none."""
    from glmort.tables import LifeTable

    reading = inputs.reading_of(given)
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
    notes = [f"Read {label(path.name)}: {table._description()}.", *table.notes]
    if given["selected_at"] is not None:
        table = table.selected_at(given["selected_at"])
        notes.append(f"Followed a life selected at age {given['selected_at']}.")
    elif table.select is not None:
        notes.append("Values use the ultimate rates; --selected-at uses the select ones.")
    if ages := options.age_range(given["ages"], "--ages"):
        table = _cut(table, *ages)
    return Basis(table, None, notes)


def _from_data(given: dict[str, Any]) -> Basis:
    from glmort.tables import LifeTable

    if given["table"] or given["selected_at"] is not None:
        raise ModelError("--table and --selected-at are for published tables. Leave them out.")
    try:
        experience = inputs.experience_of(given)
    except PublishedTableError:
        for file in given["files"][:1]:  # Say why it is no table either, if so.
            glmort.list_tables(file, **inputs.reading_of(given))
        raise
    ages = options.age_range(given["ages"], "--ages")
    if given["law"]:
        return _graduated(experience, ages, given)
    fractional = given["fractional"] or "constant_force"
    table = LifeTable.from_experience(experience, ages, fractional=fractional)
    notes = [f"Took crude rates from {experience.source}.", *table.notes]
    return Basis(table, None, notes, experience)


def _graduated(experience: Any, ages: tuple[float, float] | None, given: dict[str, Any]) -> Basis:
    from glmort.tables import LifeTable

    model = {name: given[name] for name in ("method", "likelihood", "open_group")}
    fixed = options.fixed_values(given["fix"])
    fit = glmort.graduate(experience, given["law"], ages=ages, fixed=fixed, **model)
    cells = fit.cells
    ends = cells["age"] + cells["width"].replace(math.inf, 1)
    span = math.ceil(cells["age"].min()), math.ceil(ends.max()) - 1
    name = f"{fit.model.law.title} graduation"
    table = LifeTable.from_survival(fit, span, open_last=False, name=name)
    equation = "; ".join(fit.equation.splitlines()).rstrip(".")
    notes = [f"Graduated {experience.source}, ages {span[0]} to {span[1]}: {equation}."]
    if failed := fit.tests().failed:
        notes.append(f"It fails these graduation tests: {', '.join(failed)}.")
    return Basis(table, fit, [*notes, *fit.notes], experience)


def load(given: dict[str, Any]) -> Basis:
    """Read a published table, or make one from data, given the command's options by name."""
    files = given["files"] or []
    chosen = (given["method"], given["likelihood"]) != ("likelihood", "quasipoisson")
    if not given["law"] and (chosen or given["fix"] or given["open_group"]):
        raise ModelError(
            "--method, --likelihood, --fix and --open-group are for graduating. Give --law too."
        )
    for_data = ("law", "pool", "cohorts", "dataset", "exposure", "age_basis")
    may_be_table = len(files) == 1 and not any(given[name] for name in for_data)
    basis = published(files[0], given) if may_be_table else None
    basis = basis or _from_data(given)
    if given["fractional"]:
        basis.table = basis.table.with_fractional(given["fractional"])
    return basis


def _closing_law(basis: Basis, name: str, ages: tuple[float, float]) -> Any:
    """Fit a law to the old ages: by likelihood to data, or by least squares to a table."""
    if basis.experience is not None and not basis.experience.rates_only:
        fit = glmort.graduate(basis.experience, name, ages=ages)
    else:
        # Where q is 1, the rate only says how the table was ended.
        rates = basis.table.m[basis.table.q < 1].rename("rate").reset_index()
        fit = glmort.graduate(rates, name, ages=ages, method="relative_least_squares")
    basis.notes.append(f"The closing law is {'; '.join(fit.equation.splitlines()).rstrip('.')}.")
    return fit


def _after(table: Any, age: float) -> int:
    """Return the next age, or the start of an open group or the table's end if that is earlier."""
    return int(min(age + 1, max(edge for edge in table.edges if edge < math.inf)))


def _unnamed_method(basis: Basis, given: dict[str, Any], default: str | None) -> Any:
    """Return how to close a table when --close does not say, or None to leave it."""
    shaped = any(given[name] for name in SHAPES)
    if basis.table.closed and not shaped:
        return None
    if given["x0"] or given["uncentred"]:
        return "denuit_goderniaux"
    if basis.fit and not given["fit_ages"]:
        return basis.fit
    return "kannisto" if shaped else default


def close(basis: Basis, given: dict[str, Any], default: str | None) -> None:
    """Close the table as asked; otherwise by its own fit, or else by `default` if it needs it."""
    from glmort.tables import close
    from glmort.tables.closing import METHODS, method_named

    method = given["close"] or _unnamed_method(basis, given, default)
    if method == "none" and any(given[name] for name in SHAPES):
        raise ModelError("--close none leaves the table as it is. Leave out the closing's options.")
    if method in (None, "none"):
        return
    ages = options.age_range(given["fit_ages"], "--fit-ages")
    shape = {name: given[name] for name in ("to_age", "from_age", "blend", "x0")}
    shape |= {"centred": not given["uncentred"], "experience": basis.experience}
    if isinstance(method, str) and not method_named(method):
        if ages is None:
            raise ModelError(
                f"--close is '{label(method)}'. Give one of {listed(METHODS)} or none; or a law, "
                "with --fit-ages."
            )
        method = _closing_law(basis, method, ages)
        shape["from_age"] = shape["from_age"] or _after(basis.table, ages[1])
        ages = None
    basis.table = close(basis.table, method, ages, **shape)  # type: ignore[arg-type]
    basis.notes.append(str(basis.table.closing))


def closing_record(basis: Basis) -> dict[str, Any] | None:
    """Return how the table was closed, for --json."""
    closing = basis.table.closing
    if closing is None:
        return None
    r_squared = None if closing.r_squared is None else closing.r_squared.to_dict()
    return {**vars(closing), "r_squared": r_squared}
