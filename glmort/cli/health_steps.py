"""The steps of ``glmort health``, each of which runs if its files are given."""

import math
from dataclasses import dataclass, field
from typing import Any

import glmort
from glmort._text import columns, label, listed, number, paragraphs, wrapped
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


@dataclass
class Findings:
    """What the steps have found, for JSON and as text."""

    figures: dict[str, Any] = field(default_factory=dict)
    texts: list[str] = field(default_factory=list)

    def add(self, name: str, text: str, **figures: Any) -> None:
        """Record one step."""
        self.figures[name] = figures
        self.texts.append(text)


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


def _severity(tables: dict[str, Any]) -> Any:
    from glmort.health.tidy import checked

    if "index" in tables:
        own = checked(tables["index"], "index", ["chapter"], ["index"])
        return own.set_index("chapter")["index"]
    if "causes" in tables:
        return glmort.health.severity_index(tables["causes"], tables["conditions"])
    return None


def classify(tables: dict[str, Any], given: dict[str, Any], found: Findings) -> Any:
    """Put the chapters into states, and return the groups and any shares by state."""
    health, index = glmort.health, _severity(tables)
    groups: Any = {
        name: [part for value in values for part in value.split(",") if part.strip() != "none"]
        for name, values in options.pairs(given["group"], "--group", "H4=2").items()
    }
    if (count := given["derive_groups"]) is not None or "index" in tables:
        if index is None or groups:
            raise ModelError("Derived groups need --causes or --index, and no --group.")
        groups = health.group_chapters(index, 4 if count is None else count)
    groups = groups or health.PRESET_GROUPS
    lines = [
        ["Health states by worst condition"],
        [f"{name}: chapters {listed(chapters, 30) or 'none'}" for name, chapters in groups.items()],
    ]
    severity = {} if index is None else index.to_dict()
    if severity:
        rows = [[label(chapter), number(value, 3)] for chapter, value in severity.items()]
        lines.append(columns([["chapter", "severity"], *rows], "<>"))
    shares, records, notes = None, [], []
    if "age" in tables["conditions"]:
        from glmort._ages import age_label
        from glmort.health.prevalence import shares_by_band

        shares = health.state_prevalence(tables["conditions"], groups, overlap=given["overlap"])
        records, notes = shares.to_dict("records"), shares.attrs["notes"]
        wide = shares_by_band(shares)[0]
        rows = [
            [" ".join([*map(label, band[:-2]), age_label(*band[-2:])]), *(f"{s:.4f}" for s in row)]
            for band, row in wide.iterrows()
        ]
        lines += [columns([["age", *wide], *rows], "<" + ">" * wide.shape[1]), wrapped(notes, "- ")]
    figures = {"groups": groups, "severity": severity, "prevalence": records, "notes": notes}
    found.add("classification", paragraphs(lines), **figures)
    return groups, shares


def population_step(experience: Any, given: dict[str, Any], found: Findings) -> Any:
    """Fit the population factor."""
    fit = glmort.health.fit_population(
        experience,
        options.age_range(given["ages"], "--ages") or (50, 99),
        cohorts=options.age_range(given["births"], "--births"),
        transition=given["transition"],
    )
    found.add(
        "population",
        fit.summary(),
        **{name: getattr(fit, name).to_dict() for name in ("params", "bse", "robust_bse")},
        **{name: getattr(fit, name) for name in ("llf", "aic", "status", "transition", "notes")},
        factors=fit.factors.reset_index().to_dict("records"),
    )
    return fit


def states_step(data: Any, population: Any, given: dict[str, Any], found: Findings) -> Any:
    """Fit the states' factors."""
    fit = glmort.health.fit_states(
        data,
        population,
        ages=options.age_range(given["ages"], "--ages"),
        cohort=given["cohort"],
        names=given["names"],
        sigma=given["state_sigma"],
    )
    params = fit.params.to_dict("index")
    found.add(
        "states", fit.summary(), params=params, population=fit.population.params, notes=fit.notes
    )
    return fit


def transitions_step(prevalence: Any, states: Any, given: dict[str, Any], found: Findings) -> Any:
    """Fit the transitions."""
    ages = options.age_range(given["ages"], "--ages")
    fit = glmort.health.fit_transitions(prevalence, states, ages=ages, names=given["names"])
    found.add(
        "transitions",
        fit.summary(),
        params=fit.params.to_dict(),
        start_age=fit.transitions.start_age,
        initial=fit.initial.to_dict(),
        **{name: getattr(fit, name) for name in ("rmse", "max_error", "status", "notes")},
        fitted=fit.fitted.to_dict("records"),
    )
    return fit


def _values(model: Any, futures: Any, age: float, terms: dict[str, Any]) -> list[dict[str, Any]]:
    """Return a row for each state, and one for the whole cohort."""
    import numpy as np

    rows, shares = [], model.state_distribution(age)
    for state in [*model.states, None]:
        lives = model if state is None else model.from_state(state, age)
        years, low, high = lives.time_in_states(age), math.nan, math.nan
        if futures is not None and age in futures.ages and terms["timing"] != "continuous":
            low, high = np.quantile(futures.annuity(age=age, state=state, **terms), [0.025, 0.975])
        rows.append(
            {
                "age": age,
                "state": state,
                "share": 1.0 if state is None else shares[state],
                "expectation": years.sum(),
                "years_in_state": years.to_dict(),
                "annuity": glmort.annuity(lives, age, **terms),
                "low": low,
                "high": high,
            }
        )
    return rows


def model_step(model: Any, given: dict[str, Any], found: Findings) -> None:
    """Value the joined model, and simulate it."""
    futures = model.simulate(given["paths"], seed=given["seed"]) if given["paths"] else None
    terms = {name: given[name] for name in ("interest", "timing")}
    rows = [
        row
        for age in given["age"] or [model.start_age]
        for row in _values(model, futures, age, terms)
    ]
    head = ["age", "state", "share", "years left", *(f"in {name}" for name in model.states)]
    head += ["annuity", "2.5%", "97.5%"]
    cells = [
        [
            label(row["age"]),
            row["state"] or "(all)",
            f"{row['share']:.4f}",
            *(f"{years:.2f}" for years in (row["expectation"], *row["years_in_state"].values())),
            *(number(row[name]) for name in ("annuity", "low", "high")),
        ]
        for row in rows
    ]
    title = (
        f"Years of life, and annuities of 1 a year in {terms['timing']} at interest"
        f" {label(given['interest'])}"
    )
    notes = list(model.notes)
    if futures is not None and any(math.isnan(row["low"]) for row in rows):
        notes.append("Simulated limits are only for yearly payments from whole ages.")
    lines = [[title], columns([head, *cells], "><" + ">" * (len(head) - 2)), wrapped(notes, "- ")]
    figures = {name: getattr(model, name) for name in ("states", "method", "omega")}
    found.add("model", paragraphs(lines), **figures, notes=notes, **terms, values=rows)
    if futures is not None:
        found.add(
            "simulation",
            futures.summary(),
            paths=given["paths"],
            seed=given["seed"],
            negative_share=futures.negative_share,
            negative_by_state=futures.negative_by_state.to_dict(),
            negative_paths=futures.negative_paths,
            fans=futures.to_frame().reset_index().to_dict("records"),
        )
