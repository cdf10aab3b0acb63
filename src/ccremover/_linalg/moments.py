"""The first pass: means, variances, ranges and checksums."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._types import Array
from . import kernels
from .blocks import Block, as_csr
from .matrix import Matrix, Partial

RECORD = np.dtype([("sum", np.float64), ("nonzero", np.int64), ("checksum", np.uint64)])


@dataclass(frozen=True)
class _Totals:
    """Statistics of some rows, which add up to those of their union."""

    n: int
    columns: Array
    squares: Array
    group_sums: dict[int, Array]
    low: float
    high: float
    smallest: float
    whole: bool
    sketch: Array

    def copy(self) -> "_Totals":
        """Return the same: adding never changes an operand."""
        return self

    @np.errstate(all="ignore")  # Infinite values are reported by the caller.
    def __add__(self, other: "_Totals") -> "_Totals":
        columns = self.columns.copy()
        for field in ("sum", "nonzero", "checksum"):
            columns[field] += other.columns[field]
        # Chan's update, which does not cancel when means are large.
        shift = self.columns["sum"] / self.n - other.columns["sum"] / other.n
        return replace(
            self,
            n=self.n + other.n,
            columns=columns,
            squares=self.squares + other.squares + shift**2 * (self.n * other.n / (self.n + other.n)),
            group_sums=self.group_sums | {g: s + self.group_sums.get(g, 0) for g, s in other.group_sums.items()},
            low=min(self.low, other.low),
            high=max(self.high, other.high),
            smallest=min(self.smallest, other.smallest),
            whole=self.whole and other.whole,
            sketch=np.minimum(self.sketch, other.sketch),
        )


@np.errstate(all="ignore")
def summarize(block: Block, n_rows: int, groups: Array) -> Partial:
    """Do the first pass's work on one block of a matrix of so many rows."""
    csr, (n, p) = as_csr(block, n_rows), block.shape
    present, codes = np.unique(groups, return_inverse=True)
    sums, rows, columns = np.zeros((len(present), p)), np.zeros(n, RECORD), np.zeros(p, RECORD)
    sketch = np.full(2**kernels.SKETCH_BITS, 2**32 - 1, np.uint32)
    low, high, smallest, whole = csr.loops.summarize(*csr.arrays, codes, sums, rows, columns, sketch)
    if columns["nonzero"].sum() < n * p:
        low, high = min(low, 0), max(high, 0)
    mean = columns["sum"] / n
    squares = csr.loops.squared_deviations(*csr.arrays, mean) + (n - columns["nonzero"]) * mean**2
    group_sums = dict(zip(present.tolist(), sums, strict=True))
    return Partial(_Totals(n, columns, squares, group_sums, low, high, smallest, whole, sketch), rows)


def squares_between(sizes: Array, means: Array, center: Array | None = None) -> Array:
    """Return each column's sum of squares between groups x columns means. `center` is their mean, if it is known."""
    return np.asarray(sizes @ (means - (sizes @ means / sizes.sum() if center is None else center)) ** 2)


class Moments:
    """Statistics of a matrix whose rows fall in groups 0, 1, ..., none empty. Values may still be NaN here."""

    def __init__(self, matrix: Matrix, groups: Array | None = None, summary: Partial | None = None) -> None:
        """Make the pass, unless its `summary` is at hand."""
        self.n = matrix.shape[0]
        self.groups = np.zeros(self.n, np.uint8) if groups is None else groups.astype(np.min_scalar_type(groups.max()))
        totals, rows = summary or matrix.reduce(summarize, self.n, self.groups)
        self.rows: Array = rows
        self.columns: Array = totals.columns
        self.low, self.high, self.smallest = float(totals.low), float(totals.high), float(totals.smallest)
        self.whole = bool(totals.whole)
        # The lowest hash of the values in each of many buckets. No subset of the values has a lower one.
        self.sketch: Array = totals.sketch
        self.mean: Array = self.columns["sum"] / self.n
        self.squares: Array = totals.squares  # Around the column's mean.
        self.sizes: Array = np.bincount(self.groups)
        self.group_means: Array = np.array([totals.group_sums[g] / size for g, size in enumerate(self.sizes)])

    def pooled(self) -> "Moments":
        """Return the statistics of the same rows as one group, without another pass."""
        pooled = copy(self)
        vars(pooled).pop("norm", None)
        pooled.groups = np.zeros(self.n, np.uint8)
        pooled.sizes = np.array([self.n])
        pooled.group_means = self.mean[None]
        return pooled

    def between(self, n_groups: int | None = None) -> Array:
        """Return each column's sum of squares between all groups, or between the first ones."""
        center = self.mean if n_groups is None else None
        return squares_between(self.sizes[:n_groups], self.group_means[:n_groups], center)

    @cached_property
    def norm(self) -> Array:
        """Each column's length around its group means, and 0 where that is only rounding or underflow."""
        within = self.squares - self.between()
        rounding = 1e-11 * self.squares + self.n * (1e-11 * self.mean) ** 2
        negligible = max(1e-24 * within.max(initial=0), self.n * 1e-60)
        return np.sqrt(np.where(within > np.maximum(rounding, negligible), within, 0))

    @cached_property
    def sd(self) -> Array:
        """Each column's standard deviation over all rows."""
        return np.sqrt(self.squares / self.n)
