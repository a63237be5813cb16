"""The linear equations between the ports: sparse by node, or condensed to the ports alone.

admittance @ V = source + columns @ i        u = rows @ V
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.linalg import splu

from feederflex_base.arrays import Complexes, Floats, Indices
from grid_model.model import DivergedError
from grid_model.ports.circuit import Sparse
from grid_model.ports.factors import Factors, elimination_order

Matrix = Any
"""Sparse or dense."""
Solver = Callable[[Matrix, bool], Floats]
"""For real parts above imaginary ones, and whether to transpose."""

_SINGULAR = "the power flow's equations are singular"


@dataclass(frozen=True, eq=False)
class Linear(ABC):
    admittance: Matrix
    source: Complexes
    rows: Matrix
    columns: Sparse
    start: Complexes

    @abstractmethod
    def factorised(self, a: Complexes, b: Complexes) -> Solver:
        """The equations where each port injects  a · u + b · conj(u)."""


class SparseLinear(Linear):
    def factorised(self, a: Complexes, b: Complexes) -> Solver:
        matrix, per_derivative, order = self._ordered
        data = matrix.data - per_derivative @ np.r_[a.real, a.imag, b.real, b.imag]
        try:
            return Factors(
                sparse.csc_array((data, matrix.indices, matrix.indptr), matrix.shape), order
            )
        except RuntimeError:
            raise DivergedError(_SINGULAR) from None

    def condensed(self, currents: Complexes) -> tuple["DenseLinear", Complexes]:
        """The same equations in few unknowns, and the matrix that turns those into V.

        The unknowns are each port's i, and 1. A plain port's has its u added. That is a shunt,
        which ties down a part that only its loads hold. `currents` are the ports' at `start`.
        """
        count = len(currents)
        shunts = sparse.diags_array(1.0 * (abs(self.columns.T - self.rows).sum(axis=1) == 0))
        shunted = splu(sparse.csc_array(self.admittance + self.columns @ shunts @ self.rows))
        to_V = shunted.solve(np.column_stack([self.columns.toarray(), self.source]))
        rows, columns = self.rows @ to_V, sparse.eye_array(count + 1, count, format="csr")
        unit = np.eye(count + 1, dtype=np.complex128)
        start = np.append(currents + shunts @ self.rows @ self.start, 1)
        return DenseLinear(unit - columns @ shunts @ rows, unit[-1], rows, columns, start), to_V

    @cached_property
    def _ordered(self) -> tuple[Any, Sparse, Indices]:
        """The assembly in the order of elimination, which every Jacobian shares, and that order."""
        matrix, per_derivative = self._assembly()
        order, values = elimination_order(matrix), matrix.data
        matrix.data = np.arange(len(values))
        matrix = matrix[order][:, order].sorted_indices()
        entries, matrix.data = matrix.data, values[matrix.data]
        return matrix, per_derivative[entries], order

    def _assembly(self) -> tuple[Any, Sparse]:
        """The real matrix with no port, and how its entries move with the ports' derivatives."""
        Y, size, count = self.admittance.tocoo(), self.rows.shape[1], self.rows.shape[0]
        # Each port joins every node that it feeds with every node that it sees.
        fed, seen = self.columns.T.tocoo(), self.rows.tocoo()
        owners = [
            sparse.csr_array(
                (np.ones(each.nnz), (np.arange(each.nnz), each.row)), (each.nnz, count)
            )
            for each in (fed, seen)
        ]
        one, other = (owners[0] @ owners[1].T).nonzero()
        down, across = np.r_[Y.row, fed.col[one]], np.r_[Y.col, seen.col[other]]
        entries = [
            (across.astype(np.int64) + size * right) * 2 * size + down + size * lower
            for lower in (0, 1)
            for right in (0, 1)
        ]
        keys, place = np.unique(entries, return_inverse=True)
        of_Y, of_ports = np.split(place.reshape(4, -1), [Y.nnz], axis=1)
        starts = np.searchsorted(keys, 2 * size * np.arange(2 * size + 1))
        data = np.bincount(of_Y.ravel(), _blocks(Y.data, 0).ravel(), len(keys))
        matrix = sparse.csc_array((data, keys % (2 * size), starts), shape=(2 * size, 2 * size))
        plain, conjugate = (
            fed.data[one] * row for row in (seen.data[other], np.conj(seen.data[other]))
        )
        weights = [_blocks(k * plain, 0) for k in (1, 1j)] + [
            _blocks(0, k * conjugate) for k in (1, 1j)
        ]
        terms = np.repeat(fed.row[one] + count * np.arange(4)[:, None], 4, axis=0).ravel()
        places = np.tile(of_ports.ravel(), 4), terms
        return matrix, sparse.csr_array((np.ravel(weights), places), shape=(len(keys), 4 * count))


class DenseLinear(Linear):
    def factorised(self, a: Complexes, b: Complexes) -> Solver:
        plain = self.admittance - self.columns @ (a[:, None] * self.rows)
        conjugate = self.columns @ (b[:, None] * np.conj(self.rows))
        blocks = _blocks(plain, -conjugate)
        matrix = np.block([list(blocks[:2]), list(blocks[2:])])
        factors, pivots, failed = dgetrf(matrix)
        if failed:
            raise DivergedError(_SINGULAR)
        return lambda right, transposed: dgetrs(factors, pivots, dense(right), int(transposed))[0]


def _blocks(plain: Any, conjugate: Any) -> Floats:
    """The four real blocks, row by row, of the map  V ↦ plain · V + conjugate · conj(V)."""
    plus, minus = plain + conjugate, plain - conjugate
    return np.array([plus.real, -minus.imag, plus.imag, minus.real])


def real_form(matrix: Matrix) -> Matrix:
    """The same map, on real parts above imaginary ones."""
    blocks = [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]
    if not sparse.issparse(matrix):
        return np.block(blocks)
    real = sparse.block_array(blocks, format="csr")
    real.eliminate_zeros()
    return real


def dense(matrix: Matrix) -> Any:
    return matrix.toarray() if sparse.issparse(matrix) else matrix
