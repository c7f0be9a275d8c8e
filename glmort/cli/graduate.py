"""``glmort graduate``."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import glmort
from glmort.cli import options
from glmort.cli.output import errors_explained, show, show_json
from glmort.errors import DataError, FitError


def _load(files: list[Path] | None, dataset: str | None, **conventions: Any) -> Any:
    if bool(files) == (dataset is not None):
        raise DataError("Give either data files or --dataset annuitants.")
    if dataset is None:
        return glmort.read(*files or (), **conventions)
    if conventions != {"exposure": "central", "age_basis": None}:
        raise DataError("A dataset has its own conventions. Leave out --exposure and --age-basis.")
    return glmort.datasets.load(dataset)


def graduate(
    files: Annotated[
        list[Path] | None,
        Argument(metavar="FILE", help="A CSV, or HMD deaths and exposures in either order."),
    ] = None,
    law: Annotated[
        str,
        Option(
            metavar="NAME",
            help="gompertz, makeham, perks, modified_perks, gompertz_ig, kannisto, logit, cloglog.",
        ),
    ] = "perks",
    ages: Annotated[
        str | None, Option(metavar="LOW-HIGH", help="The ages to fit, both ends included.")
    ] = None,
    where: Annotated[
        list[str] | None,
        Option(
            metavar="COLUMN=VALUE",
            help="Keep these rows: sex=male, year=1981,1991 or year=1980-1989. Repeatable.",
        ),
    ] = None,
    by: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="Fit each group apart. Repeatable.")
    ] = None,
    formula: Annotated[
        str | None, Option(metavar="TEXT", help='The linear predictor, such as "~ age + sex".')
    ] = None,
    likelihood: Annotated[
        str, Option(metavar="NAME", help="quasipoisson, poisson or binomial.")
    ] = "quasipoisson",
    fix: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="Hold a parameter fixed. Repeatable.")
    ] = None,
    open_group: Annotated[
        bool, Option("--open-group", help="Fit an open age group such as 100+ too.")
    ] = False,
    exposure: Annotated[str, Option(metavar="KIND", help="central or initial.")] = "central",
    age_basis: Annotated[
        str | None,
        Option(metavar="BASIS", help="Age last (the default), nearest or next birthday."),
    ] = None,
    variance_ratio: Annotated[
        float,
        Option(metavar="NUMBER", help="A known factor on the variance, for the graduation tests."),
    ] = 1.0,
    dataset: Annotated[
        str | None, Option(metavar="NAME", help="Use bundled, simulated data: annuitants.")
    ] = None,
    report: Annotated[Path | None, Option(metavar="FILE", help="Write an HTML report.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON in place of text.")] = False,
) -> None:
    """Fit a mortality law to deaths and exposures, and test the fit."""
    with errors_explained():
        model: dict[str, Any] = {
            "ages": options.age_range(ages, "--ages"),
            "fixed": options.fixed_values(fix),
            "formula": formula,
            "likelihood": likelihood,
            "open_group": open_group,
        }
        experience = _load(files, dataset, exposure=exposure, age_basis=age_basis)
        experience = options.selected(experience, where)
        from glmort.cli.records import fit_record, group_records

        tests = {"variance_ratio": variance_ratio}
        result: Any
        printed: Any
        if by:
            groups = options.grouping(by, experience.covariates)
            result = glmort.graduate_each(experience, law, by=groups, **model)
            if not result:
                raise FitError(f"No group could be fitted. {result._failure_sentences()[0]}")
            printed = group_records(result, tests) if as_json else result.summary()
        else:
            result = glmort.graduate(experience, law, **model)
            printed = fit_record(result, tests) if as_json else result.summary(**tests)
        if report is not None:
            glmort.report(result, report, **tests)
    (show_json if as_json else show)(printed)
    if report is not None and not as_json:
        show(f"\nWrote {report}")
