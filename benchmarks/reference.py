"""The published algorithm in its plainest form: the tests' oracle and the benchmark's baseline."""

import numpy as np


def compare_classes(flagged, control, n_comps):
    """Do steps 1 to 3 of the paper on two cells x genes matrices. Returns delta and the control components."""
    # Genes are the observations of the PCA, so each cell is centred.
    cells, _, _ = np.linalg.svd(control - control.mean(axis=1, keepdims=True), full_matrices=False)
    components = cells[:, :n_comps]
    alpha, beta = components.T @ flagged, components.T @ control
    delta = np.linalg.norm(alpha, axis=1) / np.sqrt(alpha.shape[1]) - np.linalg.norm(beta, axis=1) / np.sqrt(
        beta.shape[1]
    )
    return delta, components


def remove(x, is_flagged, *, cutoff=3.0, n_boot=200, n_comps=10, max_iter=4, seed=0):
    """Return the corrected cells x genes matrix, and each round's delta and t. Every replicate is a full SVD."""
    rng = np.random.default_rng(seed)
    corrected, rounds = np.array(x, dtype=np.float64), []
    while len(rounds) < max_iter:
        centered = corrected - corrected.mean(axis=0)
        classes = centered[:, is_flagged], centered[:, ~is_flagged]
        delta, components = compare_classes(*classes, n_comps)
        replicates = np.empty((n_boot, len(delta)))
        for replicate in replicates:
            resampled = [genes[:, rng.integers(genes.shape[1], size=genes.shape[1])] for genes in classes]
            replicate[:] = compare_classes(*resampled, n_comps)[0]
        t = delta / replicates.std(axis=0, ddof=1)
        rounds.append((delta, t))
        if (t < cutoff).all():
            break
        cycle = components[:, t >= cutoff]
        corrected -= cycle @ (cycle.T @ centered)
    return corrected, rounds
