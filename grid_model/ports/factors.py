"""Sparse LU factors that solve for many right-hand sides at the speed of dense products."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dtrsm
from scipy.sparse.linalg import splu

from feederflex_base.arrays import Floats, Indices

BLOCK = 48
MANY_COLUMNS = 24
"""From here on blocks are the faster."""
COLUMNS_TO_REPAY = 100
"""SuperLU solves for so many in the time that it takes to make the blocks."""


def elimination_order(matrix: Any) -> Indices:
    """One that keeps the factors sparse, for any values in this symmetric pattern."""
    pattern = sparse.csc_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    dominant = sparse.csc_array(pattern + matrix.shape[0] * sparse.eye_array(matrix.shape[0]))
    return np.argsort(splu(dominant, "MMD_AT_PLUS_A", relax=1, panel_size=1).perm_c)


class Factors:
    """Of a matrix whose rows and columns were put in `order`. Raises RuntimeError if singular."""

    def __init__(self, ordered: Any, order: Indices) -> None:
        # A feeder's factors are too thin for SuperLU's panels to pay.
        self._lu = lu = splu(ordered, "NATURAL", relax=1, panel_size=1)
        self._order, self._place, self._asked = order, _inverse(order), 0
        self._sides = [(order[_inverse(p)], p[self._place]) for p in (lu.perm_r, lu.perm_c)]

    def __call__(self, columns: Floats, transposed: bool) -> Floats:
        is_many = columns.ndim == 2 and columns.shape[1] >= MANY_COLUMNS
        self._asked += columns.shape[1] if is_many else 0
        if not is_many or self._asked < COLUMNS_TO_REPAY:
            solved = self._lu.solve(columns[self._order], "T" if transposed else "N")
            return np.asarray(solved[self._place])
        (taken, _), (_, given) = self._sides[:: -1 if transposed else 1]
        x = np.ascontiguousarray(columns[taken])
        for triangle in self._triangles[:: -1 if transposed else 1]:
            triangle.solve(x, transposed)
        return x[given]

    @cached_property
    def _triangles(self) -> tuple["_Triangle", "_Triangle"]:
        return _Triangle(self._lu.L, is_lower=True), _Triangle(self._lu.U.T, is_lower=False)


class _Triangle:
    """L, or the transpose of U, in dense blocks of columns with just the rows that are in use."""

    def __init__(self, lower: Any, is_lower: bool) -> None:
        self._is_lower, entries, size = is_lower, lower.tocoo(), lower.shape[0]
        block = (entries.col // BLOCK).astype(np.int64)
        keys, row = np.unique(block * size + entries.row, return_inverse=True)
        values = np.zeros((len(keys), BLOCK))
        values[row, entries.col % BLOCK] = entries.data
        starts = np.searchsorted(keys, size * np.arange(block.max() + 2)).tolist()
        self._blocks = []
        for k, first in enumerate(range(0, size, BLOCK)):
            width = min(BLOCK, size - first)
            own = values[starts[k] : starts[k + 1], :width]
            below = keys[starts[k] + width : starts[k + 1]] % size
            self._blocks.append((slice(first, first + width), own[:width].T, below, own[width:]))

    def solve(self, x: Floats, transposed: bool) -> None:
        """In place. x is stored row by row, so BLAS sees its transpose."""
        if self._is_lower != transposed:
            for own, diagonal, below, beside in self._blocks:
                if x[own].any():
                    x[own] = dtrsm(1.0, diagonal, x[own].T, side=1, overwrite_b=True).T
                    x[below] -= beside @ x[own]
        else:
            for own, diagonal, below, beside in reversed(self._blocks):
                left = x[own] - beside.T @ x[below]
                x[own] = dtrsm(1.0, diagonal, left.T, side=1, trans_a=1, overwrite_b=True).T


def _inverse(permutation: Indices) -> Indices:
    inverse = np.empty(len(permutation), np.intp)
    inverse[permutation] = np.arange(len(permutation))
    return inverse
