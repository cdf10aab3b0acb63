"""Small dense steps that the states and the features share."""

import numpy as np
from sklearn.cluster import KMeans
from sklearn.metrics.pairwise import euclidean_distances
from sklearn.utils.extmath import randomized_svd

from ..._types import Array


def slopes(design: Array, values: Array) -> Array:
    """Regress many columns on a few, without copying the many."""
    cross = design.T.astype(values.dtype) @ values
    return np.asarray(np.linalg.pinv(design.T @ design, rcond=1e-10, hermitian=True) @ cross)


def products(left: Array, right: Array) -> Array:
    """Multiply each column of one by each of the other."""
    return np.asarray(left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


def whitener(values: Array, smallest: float) -> Array:
    """Return the mix that makes columns orthonormal, less the directions of a length under `smallest`."""
    squares, vectors = np.linalg.eigh(values.T @ values)
    kept = squares > smallest**2
    return np.asarray(vectors[:, kept] / np.sqrt(squares[kept]))


def leading(values: Array, k: int) -> tuple[Array, Array]:
    """Return the top singular values, and their directions over the columns. The order of the rows plays no part."""
    if k < 1:
        return np.zeros(0), np.zeros((values.shape[1], 0))
    _, strengths, directions = randomized_svd(values, k, n_iter=4, transpose=False, random_state=0)
    return strengths.astype(np.float64), directions.T.astype(np.float64)


class SoftGroups:
    """Groups from k-means, to which a point belongs by its distance. `blur` is in typical squared distances."""

    def __init__(self, points: Array, weights: Array, k: int, blur: float, rng: np.random.Generator) -> None:
        order = np.argsort((points**2).sum(axis=1), kind="stable")  # So that the order of the cells plays no part.
        k = min(k, len(np.unique(points.round(3), axis=0)))
        self.centers, self.width = np.zeros((1, points.shape[1])), 1.0
        if k > 1:
            found = KMeans(k, n_init=4, max_iter=30, random_state=rng.integers(2**31)).fit(
                points[order], None, weights[order]
            )
            self.centers, self.width = found.cluster_centers_, max(blur * found.inertia_ / weights.sum(), 1e-12)

    def __call__(self, points: Array) -> Array:
        """Return each point's memberships, which sum to 1."""
        if len(self.centers) == 1:
            return np.ones((len(points), 1))
        distances = euclidean_distances(points, self.centers, squared=True)
        near = np.exp((distances.min(axis=1, keepdims=True) - distances) / self.width)
        return np.asarray(near / near.sum(axis=1, keepdims=True))
