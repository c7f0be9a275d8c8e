"""Checks, before any fitting, that a table can have one finite estimate."""

from enum import IntEnum
from functools import lru_cache

import numpy as np
from scipy import linalg, optimize

from glmort._types import Array
from glmort.glm.algebra import of_tables, spans

_RANK_TOLERANCE = 1e-11


class Outcome(IntEnum):
    """How the fit of one table ended."""

    FITTED = 0
    TOO_FEW_CELLS = 1
    ALIASED = 2  # the culprit is a column
    NO_DEATHS = 3
    SEPARATED = 4  # the culprit is a cell
    UNSETTLED = 5
    UNDEFINED = 6


@lru_cache(maxsize=16)
def _remembered(numbers: bytes, shape: tuple[int, ...]) -> tuple[Array, Array, Array]:
    return _orthogonal(np.frombuffer(numbers).reshape(shape))


def orthogonalise(design: Array) -> tuple[Array, Array, Array]:
    """Return an orthogonal basis, the map back to coefficients, and any aliased column.

    The basis is (tables, columns, cells), with mean square 1. The aliased column is the
    first that the earlier ones explain, or -1. None of them is to be changed.
    """
    # A fit's intervals, profile and tests all come back to the same small design.
    small = 0 < design.size <= 1000 and design.dtype == float
    return _remembered(design.tobytes(), design.shape) if small else _orthogonal(design)


def _orthogonal(design: Array) -> tuple[Array, Array, Array]:
    count, cells, size = design.shape
    if size == 0:
        return design.mT, np.empty((count, 0, 0)), np.full(count, -1)
    tall = design if cells >= size else np.pad(design, ((0, 0), (0, size - cells), (0, 0)))
    if len(blocks := spans(cells)) > 1:  # The blocks' own triangles have the whole one's.
        tall = np.concatenate([np.linalg.qr(design[:, rows], mode="r") for rows in blocks], axis=1)
    triangle = np.asarray(np.linalg.qr(tall, mode="r"))
    new, whole = triangle.diagonal(0, 1, 2) ** 2, np.vecdot(triangle.mT, triangle.mT)
    aliased, first = ~(new > _RANK_TOLERANCE**2 * whole), np.full(count, -1)
    if np.count_nonzero(aliased):
        faulty = aliased.any(axis=1)
        triangle[faulty], first[faulty] = np.eye(size), aliased[faulty].argmax(axis=1)
    back = np.linalg.inv(triangle) * cells**0.5
    return back.mT @ design.mT, back, first


def runaway_cells(
    basis: Array, rate: Array, exposure: Array, ceiling: float, penalty: Array | None
) -> Array:
    """Return a cell of each table whose rate can be pushed to 0 (or q to 1) at no cost, or -1.

    The likelihood then rises for ever, whatever the link.
    """
    runaway = np.full(len(rate), -1)
    extreme = (exposure > 0) & ((rate == 0) | (rate == ceiling))
    if not (np.count_nonzero(extreme) and basis.shape[1]):
        return runaway
    suspects = np.flatnonzero(extreme.any(axis=1))
    anchoring = (exposure > 0) & ~extreme
    chosen, products = of_tables(basis, suspects), np.zeros(())
    for span in spans(rate.shape[1]):
        anchored = chosen[:, :, span] * anchoring[suspects, None, span]
        products = products + anchored @ anchored.mT / rate.shape[1]
    if penalty is not None:
        products = products + of_tables(penalty, suspects) / rate.shape[1]
    loose = np.linalg.eigvalsh(products)[:, 0] < 1e-13
    for table, product in zip(suspects[loose], products[loose], strict=True):
        _, directions = linalg.eigh(product, subset_by_value=(-np.inf, 1e-13))
        cells = np.flatnonzero(extreme[table])
        gains = of_tables(basis, np.array([table]))[0].T[cells] @ directions
        gains *= np.where(rate[table, cells] == 0, -1, 1)[:, None]
        best = optimize.linprog(
            -gains.sum(axis=0),
            A_ub=np.vstack([-gains, gains]),
            b_ub=np.repeat([0.0, 1.0], len(cells)),
            bounds=(None, None),
        )
        if best.success and (pushed := cells[gains @ best.x > 1e-6]).size:
            runaway[table] = pushed[0]
    return runaway
