"""The z-scores on which the model works."""

from dataclasses import dataclass

import numpy as np

from ..._linalg import dense
from ..._linalg.blocks import Block, Csr, add_product, add_to, cut
from ..._linalg.matrix import row_slices
from ..._types import Array

# A gene's scale is at least this share of a typical marker's, and no value counts for more than CLIP times its scale.
# Otherwise one count of a rare gene would outweigh all the others.
MIN_SCALE, CLIP = 0.25, 5
CACHED_ROWS = 64


@dataclass(frozen=True)
class Scaling:
    """Turns some genes' values into clipped z-scores around each batch's means."""

    genes: Array
    means: Array
    scale: Array

    def __getitem__(self, which: Array) -> "Scaling":
        return Scaling(self.genes[which], self.means[:, which], self.scale[which])

    def apply(self, block: Block, batches: Array, out: Array | None = None) -> Array:
        """Return the z-scores of a block."""
        z, negated = np.empty((len(batches), len(self.genes)), np.float32) if out is None else out, -self.means
        for start in range(0, len(z), CACHED_ROWS):
            rows = slice(start, min(start + CACHED_ROWS, len(z)))
            part = np.take(negated, batches[rows], axis=0, out=z[rows], mode="clip")  # "clip" spares a buffer.
            add_to(part, block[rows], self.genes)
            part /= self.scale
            part.clip(-CLIP, CLIP, out=part)
        return z

    def times(self, block: Block, batches: Array, weights: Array) -> Array:
        """Return `apply(block, batches) @ weights`. A sparse block stays so, as a gene's zeros all score alike."""
        if not isinstance(block, Csr):
            parts = row_slices(*block.shape)
            return np.vstack(
                [dense.times(self.apply(block[rows], batches[rows]), weights) for rows in parts], dtype=np.float32
            )
        part = cut(block, np.arange(len(batches)), self.genes)
        assert isinstance(part, Csr)
        present, batches = np.unique(batches, return_inverse=True)
        of_zeros, weights = -self.means[present] / self.scale, weights.astype(np.float32)
        above = np.empty(len(part.data), np.float32)
        part.loops.standardize(*part.arrays, batches, of_zeros, self.scale, np.float32(CLIP), above)
        return add_product((of_zeros.clip(-CLIP, CLIP) @ weights)[batches], part.holding(above), weights)
