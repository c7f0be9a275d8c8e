"""Fit many groups, a piece of work at a time."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from glmort._parallel import in_pieces
from glmort.errors import DataError, GlmortError
from glmort.experience.cells import Cells
from glmort.graduation.fitting import Batch, Fitter
from glmort.graduation.kinds import model_from
from glmort.graduation.model import Model

# Where each group has a design of its own to build, a piece takes longer.
_MOST_DESIGNS = 100


def _fit_piece(
    options: dict[str, Any], cells: Cells, first: int, faults: dict[int, str]
) -> tuple[list[Batch], dict[int, str]]:
    errors: dict[int, GlmortError] = {n - first: DataError(why) for n, why in faults.items()}
    batches = [
        replace(batch, groups=batch.groups + first)
        for batch in Fitter(model_from(options), cells, errors).batches()
    ]
    return batches, {number + first: str(error) for number, error in errors.items()}


def fit_groups(
    model: Model, cells: Cells, faults: dict[int, str], n_jobs: int | None
) -> tuple[list[Batch], dict[int, str]]:
    """Fit each group that has no fault. Returns the batches, and why the other groups have none."""
    count = len(cells.edges) - 1
    piece = cells.edges[:-1] // model.batch_cells
    if not model.one_design:
        piece += np.arange(count) // _MOST_DESIGNS
    spans = list(pairwise([*np.unique(piece, return_index=True)[1].tolist(), count]))
    arguments = (
        (
            model.options,
            cells.of_groups(first, stop),
            first,
            {number: faults[number] for number in faults.keys() & range(first, stop)},
        )
        for first, stop in spans
    )
    sizes = [stop - first for first, stop in spans]
    done = in_pieces(_fit_piece, arguments, sizes, n_jobs, "groups")
    batches = [batch for some, _ in done for batch in some]
    return batches, {number: why for _, reasons in done for number, why in reasons.items()}
