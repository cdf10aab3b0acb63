"""Small dense steps that the states and the features share."""

import numpy as np
from sklearn.cluster import KMeans

from ..._types import Array

# k-means gets further starts while centres x points x dimensions x starts is under this.
FULL_SEARCH = 2e6


def slopes(design: Array, values: Array) -> Array:
    """Regress many columns on a few, without copying the many."""
    cross = design.T.astype(values.dtype) @ values
    return np.asarray(np.linalg.pinv(design.T @ design, rcond=1e-10, hermitian=True) @ cross)


def products(left: Array, right: Array) -> Array:
    """Multiply each column of one by each of the other."""
    return np.asarray(left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


class SoftGroups:
    """Groups from k-means, to which a point belongs by its distance. `blur` is in typical squared distances."""

    def __init__(self, points: Array, weights: Array, k: int, blur: float, rng: np.random.Generator) -> None:
        order = np.argsort((points**2).sum(axis=1), kind="stable")  # So that the order of the cells plays no part.
        k = min(k, len(np.unique((points**2).sum(axis=1).round(5))))
        starts = int(np.clip(FULL_SEARCH / (k * points.size + 1), 1, 4))
        self.centers, self.width = np.zeros((1, points.shape[1])), 1.0
        if k > 1:
            search = KMeans(k, n_init=starts, max_iter=30, random_state=rng.integers(2**31))
            found = search.fit(points[order], None, weights[order])
            self.centers, self.width = found.cluster_centers_, max(float(blur * found.inertia_ / weights.sum()), 1e-12)

    def __call__(self, points: Array) -> Array:
        """Return each point's memberships, which sum to 1."""
        centers = self.centers.astype(points.dtype)
        near = points @ (centers.T * (2 / self.width))
        near -= (centers**2).sum(axis=1) / self.width
        near -= near.max(axis=1, keepdims=True)
        # Without a floor, far groups give denormal numbers, which are very slow to multiply.
        np.exp(np.maximum(near, -30, out=near), out=near)
        near /= near.sum(axis=1, keepdims=True)
        return np.asarray(near)
