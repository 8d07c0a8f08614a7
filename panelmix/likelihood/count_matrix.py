"""The matrix X of subjects by cells, dense or sparse, and the products taken with it."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy

from panelmix.common.aliases import Sparse
from panelmix.likelihood.scheme import one_of_each

# Times at risk are close if the roots of the jumps expected in them fall in one bin this wide.
_BIN = 0.25


def count_matrix(
    offsets: np.ndarray, cells: np.ndarray, values: np.ndarray | None, n_cells: int
) -> Sparse:
    """Sum entries, grouped by subject through `offsets`, into a sparse (subjects, cells) matrix."""
    n = len(offsets) - 1
    if n * n_cells <= 2 * len(cells):
        keys = np.repeat(np.arange(n) * n_cells, np.diff(offsets))
        keys += cells
        sums = np.bincount(keys, values, n * n_cells)
        filled = np.flatnonzero(sums)
        starts = np.searchsorted(filled, np.arange(n + 1) * n_cells)
        parts = (sums[filled], (filled % n_cells).astype(np.int32), starts.astype(np.int32))
        return scipy.sparse.csr_array(parts, shape=(n, n_cells), dtype=float)
    values = np.ones(len(cells)) if values is None else values
    entries = (values, cells.astype(np.int32), offsets.astype(np.int32))
    matrix = scipy.sparse.csr_array(entries, shape=(n, n_cells), copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def indicators(cells: np.ndarray, n_cells: int) -> Sparse:
    """The matrix with a single 1 in each row."""
    entries = np.ones(len(cells)), cells.astype(np.int32), np.arange(len(cells) + 1, dtype=np.int32)
    return scipy.sparse.csr_array(entries, (len(cells), n_cells))


class Counts:
    """Products have the regimes in rows, so that sums over regimes run along memory."""

    def __init__(self, matrix: Sparse) -> None:
        self.n_rows, self.n_cells = matrix.shape
        # A dense product does 6 multiplications in the time of one sparse one, and 25 in cache.
        size = self.n_rows * self.n_cells
        self._dense = size <= max(6 * matrix.nnz, min(25 * matrix.nnz, 300_000))
        self._by_cell = np.ascontiguousarray(matrix.T.toarray()) if self._dense else matrix.T
        self._sparse = matrix.T if self._dense and size > 6 * matrix.nnz else None
        self.size = min(size // 6, matrix.nnz)
        self.single = matrix.dtype == np.float32

    def matrix(self) -> Sparse:
        return scipy.sparse.csr_array(self._by_cell.T)

    def scores(self, terms: np.ndarray) -> np.ndarray:
        """``terms @ X.T``: from (count, cells) to (count, subjects)."""
        if self._dense:
            return terms @ self._by_cell
        return np.ascontiguousarray((self._by_cell.T @ terms.T).T)

    def totals(self, weights: np.ndarray) -> np.ndarray:
        """``weights @ X``: from (count, subjects) to (count, cells)."""
        return weights @ self._by_cell.T if self._dense else (self._by_cell @ weights.T).T

    def times(self, columns: np.ndarray) -> np.ndarray:
        """``X @ columns``."""
        return self._by_cell.T @ columns

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """``X.T @ diag(weights) @ X``."""
        if self._sparse is not None:
            return self._sparse @ np.multiply(self._by_cell.T, weights[:, None], order="C")
        return (self._by_cell * weights) @ self._by_cell.T


def identical_rows(matrix: Sparse, known: np.ndarray | None) -> np.ndarray | None:
    """Each row's kind; None if too few are alike for it to pay."""
    if matrix.shape[0] < 50:
        return None
    sizes = np.bincount(matrix.indices, np.abs(matrix.data), matrix.shape[1])
    sizes = np.where(
        sizes > 0, sizes / np.bincount(matrix.indices, minlength=len(sizes)).clip(1), 1
    )
    # Rows that agree in two random projections, to every bit, are the same row.
    probes = np.random.default_rng(0).random((matrix.shape[1], 2)) + 1
    marks = matrix @ (probes / sizes[:, None])
    if known is not None:
        marks += known[:, None] * np.array([np.pi, np.e])
    kind, distinct = pd.factorize(marks[:, 0])
    if len(distinct) > 0.8 * len(marks):
        return None
    return kind if (marks[one_of_each(kind), 1][kind] == marks[:, 1]).all() else None


def alike_rows(matrix: Sparse, hazards: np.ndarray, known: np.ndarray | None) -> np.ndarray | None:
    """As `identical_rows`, but times at risk need only be close.

    `hazards` has a typical exit rate for each cell that is a time, and NaN for the others.
    """
    rates, binned = hazards[matrix.indices], matrix.copy()
    timed = ~np.isnan(rates)
    binned.data[timed] = np.ceil(np.sqrt(rates[timed] * matrix.data[timed]) / _BIN)
    return identical_rows(binned, known) if timed.any() else None
