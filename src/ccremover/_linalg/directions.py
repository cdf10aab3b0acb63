"""Directions in row space, held as arrays over the columns."""

from dataclasses import dataclass

import numpy as np

from .._types import Array


@dataclass(frozen=True)
class Directions:
    """Row-space directions `U = C @ weights`, known through `loadings = C.T @ U` without ever forming U."""

    weights: Array
    loadings: Array

    def __matmul__(self, mix: Array) -> "Directions":
        return Directions(self.weights @ mix, self.loadings @ mix)

    def __sub__(self, other: "Directions") -> "Directions":
        return Directions(self.weights - other.weights, self.loadings - other.loadings)

    def __getitem__(self, which: Array | slice) -> "Directions":
        return Directions(self.weights[:, which], self.loadings[:, which])

    def __len__(self) -> int:
        return int(self.weights.shape[1])

    def scaled(self, factors: Array) -> "Directions":
        """Multiply each direction by its factor."""
        return Directions(self.weights * factors, self.loadings * factors)

    def inner(self, other: "Directions") -> Array:
        """Return `U.T @ other.U`."""
        return np.asarray(self.loadings.T @ other.weights)

    def orthonormal(self) -> "Directions":
        """Return the nearest orthonormal directions, or fewer that span the same if these are dependent."""
        return self @ whitening(self.inner(self))


def whitening(gram: Array) -> Array:
    """Return `gram**-0.5`, or a basis of its range scaled likewise if it is singular."""
    values, vectors = np.linalg.eigh((gram + gram.T) / 2)
    keep = values > 1e-6 * values.max(initial=0)
    scaled = vectors[:, keep] / np.sqrt(values[keep])
    return np.asarray(scaled @ vectors.T if keep.all() else scaled)
