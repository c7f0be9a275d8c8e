"""Checks, before any fitting, that a table can have one finite estimate."""

import numpy as np
from scipy import linalg, optimize

from glmort._types import Array
from glmort.glm.problem import of_tables

_RANK_TOLERANCE = 1e-11


def orthogonalise(design: Array) -> tuple[Array, Array, Array]:
    """Return an orthogonal basis, the map back to coefficients, and any aliased column.

    The basis is (tables, columns, cells), with mean square 1. The aliased column is the
    first that the earlier ones explain, or -1.
    """
    count, cells, size = design.shape
    if size == 0:
        return design.mT, np.empty((count, 0, 0)), np.full(count, -1)
    if cells < size:
        design = np.pad(design, ((0, 0), (0, size - cells), (0, 0)))
    basis, triangle = np.linalg.qr(design)
    new = np.abs(np.einsum("tii->ti", triangle))
    aliased = ~(new > _RANK_TOLERANCE * np.linalg.norm(triangle, axis=1))
    triangle[aliased.any(axis=1)] = np.eye(size)
    basis = np.multiply(basis[:, :cells].mT, np.sqrt(cells), order="C")
    first = np.where(aliased.any(axis=1), aliased.argmax(axis=1), -1)
    return basis, np.linalg.inv(triangle) * np.sqrt(cells), first


def runaway_cells(basis: Array, rate: Array, exposure: Array, ceiling: float) -> Array:
    """Mark cells whose fitted rate the design can push to 0 (or q to 1) at no cost elsewhere.

    The likelihood then rises for ever, whatever the link.
    """
    runaway = np.zeros(rate.shape, dtype=bool)
    extreme = (exposure > 0) & ((rate == 0) | (rate == ceiling))
    suspects = np.flatnonzero(extreme.any(axis=1))
    if not (suspects.size and basis.shape[1]):
        return runaway
    anchoring = (exposure > 0) & ~extreme
    anchored = of_tables(basis, suspects) * anchoring[suspects, None, :]
    products = anchored @ anchored.mT / rate.shape[1]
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
        if best.success:
            runaway[table, cells] = gains @ best.x > 1e-6
    return runaway
