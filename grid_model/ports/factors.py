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

    def __call__(self, columns: Any, transposed: bool) -> Floats:
        """`columns` may be sparse."""
        is_many = columns.ndim == 2 and columns.shape[1] >= MANY_COLUMNS
        self._asked += columns.shape[1] if is_many else 0
        if not is_many or self._asked < COLUMNS_TO_REPAY:
            solved = self._lu.solve(_rows(columns, self._order), "T" if transposed else "N")
            return _rows(solved, self._place)
        way = -1 if transposed else 1
        (taken, _), (_, given) = self._sides[::way]
        x, (first, second) = np.ascontiguousarray(_rows(columns, taken)), self._triangles[::way]
        second.backward(x, first.forward(x))
        return _rows(x, given)

    @cached_property
    def _triangles(self) -> tuple["_Triangle", "_Triangle"]:
        return _Triangle(self._lu.L), _Triangle(self._lu.U.T)


class _Triangle:
    """L, or the transpose of U, in dense blocks of columns with just the rows that are in use.

    It solves in place. x is stored row by row, so BLAS sees its transpose.
    """

    def __init__(self, lower: Any) -> None:
        entries, size = lower.tocoo(), lower.shape[0]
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
            diagonal = own[:width].T
            passed = dtrsm(-1.0, diagonal, own[width:].T) if len(below) else own[width:].T
            self._blocks.append((slice(first, first + width), diagonal, below, passed))

    def forward(self, x: Floats) -> list[bool]:
        """Also tells which blocks are not zero. Those of a port lie on its path to the source."""
        in_use = []
        for own, diagonal, below, passed in self._blocks:
            in_use.append(bool(x[own].any()))
            if in_use[-1]:
                x[below] += passed.T @ x[own]
                x[own] = dtrsm(1.0, diagonal, x[own].T, side=1, overwrite_b=True).T
        return in_use

    def backward(self, x: Floats, in_use: list[bool]) -> None:
        """With the transpose."""
        for (own, diagonal, below, passed), used in zip(
            self._blocks[::-1], in_use[::-1], strict=True
        ):
            if used:
                x[own] = dtrsm(1.0, diagonal, x[own].T, side=1, trans_a=1, overwrite_b=True).T
                x[own] += passed @ x[below]
            else:
                np.matmul(passed, x[below], out=x[own])


def _rows(matrix: Any, rows: Indices) -> Floats:
    if sparse.issparse(matrix):
        return np.asarray(sparse.csr_array(matrix)[rows].toarray())
    return np.asarray(matrix.take(rows, axis=0) if matrix.flags.c_contiguous else matrix[rows])


def _inverse(permutation: Indices) -> Indices:
    inverse = np.empty(len(permutation), np.intp)
    inverse[permutation] = np.arange(len(permutation))
    return inverse
