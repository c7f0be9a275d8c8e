"""Parameters that lie on a bound, or that the data barely determine."""

import numpy as np

from glmort._types import Array
from glmort.glm.engine import Estimates
from glmort.graduation.kinds import LawModel
from glmort.graduation.model import Model


def _weak_in_law(model: Model, estimates: Estimates, row: int, matrix: Array) -> Array:
    """Mark what has no effect, could as well be 0, or trades off against the other parameters."""
    links, values = len(model.parameters), estimates.values[row]
    errors = np.sqrt(estimates.scale[row]) * np.linalg.norm(estimates.root[row, :links], axis=1)
    hazard, _, slopes = model.derivatives(values, matrix)
    # How far its standard error would move the log hazard, if no other parameter made up for it.
    shift = errors * np.array([np.sqrt(np.mean((slope / hazard) ** 2)) for slope in slopes])
    lower, upper = np.array([[p.lower, p.upper] for p in model.parameters]).T
    inert = (errors == 0) & (estimates.scale[row] > 0)
    return (
        inert
        | ((lower >= 0) & (errors > values[:links]))
        | (errors > (upper - lower) / 4)
        | (shift > 1)
    )


@np.errstate(all="ignore")
def flags(model: Model, estimates: Estimates, row: int, matrix: Array) -> dict[str, str]:
    """Return "bound" or "weak" for each such parameter of one table, whose design is `matrix`."""
    bound = model.on_bound(estimates.values[row : row + 1])[0]
    if isinstance(model, LawModel):
        weak = _weak_in_law(model, estimates, row, matrix)
    else:
        shown = [
            p.shown(ends)
            for p, ends in zip(model.parameters, estimates.intervals[row], strict=True)
        ]
        idle = ~estimates.root[row, : len(shown)].any(axis=1)
        weak = np.array([np.isinf(ends).any() for ends in shown], dtype=bool)
        weak, bound = (weak | idle) & (not model.smooths), bound & (~idle | model.smooths)
    return {
        model.parameters[index].label: "bound" if bound[index] else "weak"
        for index in model.free_links
        if bound[index] or weak[index]
    }
