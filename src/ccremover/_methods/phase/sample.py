"""The working set: the few cells and genes that the model is learned on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._linalg import dense
from ..._types import Array
from .scaling import Scaling

# A cell stands out if it is this many times as far above the median as the 95th percentile is.
OUTLYING = 2.5


@dataclass(frozen=True)
class Sample:
    """Cells x genes z-scores. Each cell has a weight, with mean 1, that undoes its chance of being taken."""

    z: Array
    weights: Array
    batches: Array
    depth: Array
    n_cells: int  # Of the whole input.
    scaling: Scaling
    detected: Array  # The share of cells in which each gene is not 0.
    flagged: Array
    matched: Array  # The control genes that are like the markers in expression.
    variable: Array  # The control genes that vary most for their expression.
    markers: Array  # Genes x 2: each column averages the markers of S or of G2/M.
    for_rare: bool = False  # Whether few cells stand out, and those were sought.

    @cached_property
    def is_marker(self) -> Array:
        """A mask of the markers."""
        return np.asarray(self.markers.any(axis=1))

    @cached_property
    def root(self) -> Array:
        """A column that turns the cells' values into rows whose squares sum to the weighted mean."""
        return np.asarray(np.sqrt(self.weights / len(self.z))[:, None])

    @cached_property
    def means(self) -> Array:
        """Each gene's mean, which clipping and sampling move away from 0."""
        return self.times(self.root)[:, 0]

    @cached_property
    def variance(self) -> Array:
        """Each gene's mean square."""
        return np.asarray(np.einsum("i,ij,ij->j", self.root[:, 0].astype(np.float32) ** 2, self.z, self.z), float)

    def mean(self, values: Array) -> Array:
        """Average over the cells."""
        return np.asarray(self.weights @ values / len(self.weights))

    def score(self, weights: Array) -> Array:
        """Return the cells' weighted sums of genes, around their mean."""
        scores = dense.times(self.z, weights)
        return np.asarray(scores - self.mean(scores))

    def times(self, rows: Array) -> Array:
        """Return the genes' covariances with columns that already hold `root`."""
        return dense.transposed_times(self.z, rows * self.root)


def outliers(sample: Sample) -> tuple[Array, Array]:
    """Return the marker scores that the bulk of the cells does not reach, and a cells x 2 mask of those beyond."""
    scores = dense.times(sample.z, sample.markers)
    middle, high = np.quantile(scores, [0.5, 0.95], axis=0, weights=sample.weights, method="inverted_cdf")
    limits = middle + OUTLYING * (high - middle)
    return limits, scores > limits


def enriched(sample: Sample) -> Sample:
    """Let rare dividing cells count like any in the sample, so that the model is learned from them, not from noise."""
    if not sample.for_rare:
        return sample
    weights = np.maximum(sample.weights, outliers(sample)[1].any(axis=1))
    return replace(sample, weights=weights / weights.mean())
