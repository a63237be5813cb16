"""|M|: how far a current into each port can move each phasor, in one linear circuit."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from feederflex_base.arrays import Floats, Indices
from grid_model.ports.flow import Jacobian
from grid_model.ports.linear import Matrix, real_form

Singles = NDArray[np.float32]
Total = Callable[[Floats], Floats]
"""Sums up each column by itself."""
SINGLE_DIGIT = float(np.finfo(np.float32).eps)
LEAST_SINGLE = 1e-18
"""Its square is still a single, so a floor of this size covers what is flushed to zero."""
VALUES_AT_ONCE, VALUES_IN_CACHE = 1_000_000, 100_000


class Gains:
    """Each entry is the norm of a 2 by 2 block. Single precision halves the memory and the time.

    Ports and phasors that are multiples of each other, as a load's and its DER's, share an entry.
    """

    def __init__(self, jacobian: Jacobian, watched: Matrix) -> None:
        self.jacobian, ports, self._size = jacobian, jacobian.ports, len(jacobian.y)
        stack = sparse.vstack if sparse.issparse(watched) else np.vstack
        outputs, self._row, self._row_scale = _distinct(stack([ports.linear.rows, watched]))
        inputs, column, scale = _distinct(ports.columns.T)
        self._merge = sparse.csr_array((scale, (column, np.arange(len(column)))))
        self._spread = self._merge.T
        count, outputs = inputs.shape[0], real_form(outputs)
        self._table = np.empty((outputs.shape[0] // 2, count), np.float32)
        for part in in_parts(count, len(self._table)):
            moved = outputs @ jacobian.solver(real_form(inputs[part].T), False)
            self._table[:, part[0] : part[-1] + 1] = _norms(moved.astype(np.float32))
        self._to_ports = self._table[: self._row[: self._size].max() + 1].T.copy()
        own = len(jacobian.u)
        places = self._row[:own], np.arange(own)
        self._gather = sparse.csr_array(
            (self._row_scale[:own], places), (self._to_ports.shape[1], own)
        )

    def mismatch(self, jacobian: Jacobian) -> Floats:
        """D: how far the derivative by each u and w is from the one that these gains hold."""
        own = self.jacobian
        by_w = np.abs(1 / jacobian.u - 1 / own.u)[own.ports.steered]
        return np.append(np.abs(jacobian.a - own.a) + np.abs(jacobian.b - own.b), by_w)

    def forward(self, currents: Matrix, rows: Indices | None, total: Total | None = None) -> Floats:
        """To each u and w, or to these entries of z."""
        merged = (self._merge @ currents.T).T
        if rows is None:
            moved = product(merged, self._to_ports, total)
            return moved[..., self._row[: self._size]] * self._row_scale[: self._size]
        kept, row = np.unique(self._row[self._size + rows], return_inverse=True)
        if len(kept) > len(self._table) / 2:
            table, row = self._table, kept[row]
        else:
            table = self._table[kept]
        return product(merged, table.T, total)[..., row] * self._row_scale[self._size + rows]

    def backward(self, weights: Floats) -> Floats:
        """From each u."""
        return self._by_port(product((self._gather @ weights.T).T, self._to_ports.T))

    def of_watched(self, rows: Indices) -> Floats:
        """From each port to these entries of z."""
        own = self._size + rows
        return self._by_port(self._table[self._row[own]] * self._row_scale[own, None])

    def _by_port(self, by_column: Floats) -> Floats:
        return np.asarray(self._spread @ by_column.T).T


def in_parts(count: int, values_each: int) -> list[Indices]:
    """The numbers below `count`, in parts that keep the memory bounded."""
    parts = min(count, 1 + count * values_each // VALUES_AT_ONCE)
    return np.array_split(np.arange(count), parts) if count else []


def product(sizes: Matrix, table: Singles, total: Total | None = None) -> Floats:
    """No less than the exact one, for factors that are not negative."""
    # The floor keeps single precision from flushing a tiny size to zero, and from slowing down.
    single = sizes.astype(np.float32)
    values = single.data if sparse.issparse(single) else single
    np.maximum(values, LEAST_SINGLE, out=values)
    rounded_up = 1 + (len(table) + 4) * SINGLE_DIGIT  # as much as a product with a row can lose
    moved, raised = single @ table, partial(np.multiply, rounded_up, dtype=np.float64)
    if total is None:
        return np.asarray(raised(moved))
    parts = np.array_split(moved, 1 + min(moved.size // VALUES_IN_CACHE, len(moved.T) // 2), axis=1)
    return np.concatenate([total(raised(part)) for part in parts])


def _norms(real: Singles) -> Singles:
    """Of each 2 by 2 block of a `real_form`, rounded up."""
    (p, q), (r, s) = (np.hsplit(half, 2) for half in np.vsplit(real, 2))
    both = np.sqrt((p + s) ** 2 + (r - q) ** 2) + np.sqrt((p - s) ** 2 + (r + q) ** 2)
    return np.asarray(both * np.float32(0.5 + 8 * SINGLE_DIGIT) + np.float32(LEAST_SINGLE))


def _distinct(rows: Matrix) -> tuple[Matrix, Indices, Floats]:
    """The rows that are no multiple of an earlier one; and for each row, which, and by how much."""
    count = rows.shape[0]
    if not sparse.issparse(rows):
        return rows, np.arange(count), np.ones(count)
    rows = sparse.csr_array(rows, copy=True)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    lengths, lead = np.diff(rows.indptr), np.ones(count, rows.dtype)
    lead[lengths > 0] = rows.data[rows.indptr[:-1][lengths > 0]]
    entries = list(
        zip(rows.indices.tolist(), (rows.data / lead.repeat(lengths)).tolist(), strict=True)
    )
    seen: dict[Any, int] = {}
    ends = rows.indptr.tolist()
    first = [seen.setdefault(tuple(entries[ends[k] : ends[k + 1]]), k) for k in range(count)]
    kept, place = np.unique(first, return_inverse=True)
    return rows[kept], place, np.abs(lead / lead[first])
