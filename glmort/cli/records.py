"""Results as the objects that --json prints."""

from typing import Any

from glmort._text import progress
from glmort.graduation import Bootstrap, Graduation, Graduations, summary
from glmort.graduation.implied_frailty import implied_frailty


def fit_record(fit: Graduation, test_options: dict[str, Any]) -> dict[str, Any]:
    """Return everything in the summary of one fit."""
    solution, model = fit._solution, fit._solution.model
    frailty = None
    if summary.has_frailty(solution):
        at = summary.largest_series(solution)
        if figures := implied_frailty(fit.at(**at)):
            frailty = {**figures, "at": at}
    return {
        "law": model.law.name,
        "status": fit.status,
        "params": fit.params.to_dict(),
        "bse": fit.bse.to_dict(),
        "conf_int": fit.conf_int().to_dict("index"),
        "deviance": fit.deviance,
        "df_resid": fit.df_resid,
        "scale": fit.scale,
        "llf": fit.llf,
        "aic": fit.aic,
        "method": model.method.name,
        "likelihood": None if model.method.loss else model.likelihood_name,
        "loss": fit.loss,
        "flags": fit.flags,
        "formula": model.formula.text if model.formula else None,
        "equation": fit.equation,
        "frailty": frailty,
        "boundary_tests": fit.profile().tests.to_dict("index") if model.free_links else {},
        "tests": fit.tests(**test_options).to_frame().to_dict("index"),
        "row_counts": fit.row_counts,
        "notes": fit.notes,
    }


def bootstrap_record(bootstrap: Bootstrap) -> dict[str, Any]:
    """Return everything in the summary of a bootstrap."""
    names = ("replicates", "failed", "seed", "dispersion", "notes")
    return {name: getattr(bootstrap, name) for name in names} | {
        "bse": bootstrap.bse.to_dict(),
        "conf_int": bootstrap.conf_int().to_dict("index"),
        "boundary_tests": bootstrap.tests.to_dict("index"),
    }


def group_records(fits: Graduations, test_options: dict[str, Any]) -> list[dict[str, Any]]:
    """Return a record for each group, failed ones included."""
    failures, records = fits.failures, []
    failed = {"law": fits._model.law.name, "status": "failed", "params": None, "deviance": None}
    for key in progress(fits._numbers, desc="Testing"):
        record = failed if key in failures else fit_record(fits[key], test_options)
        records.append({"group": fits._values(key), **record, "reason": failures.get(key)})
    return records
