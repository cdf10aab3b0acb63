"""What a cell's place in the cycle can predict: a few functions of that place, some of them local to a state."""

from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain
from operator import iadd

import numpy as np

from ..._linalg import dense
from ..._linalg.dense import whitener
from ..._types import Array
from ..measures import within_groups
from .algebra import SoftGroups, slopes
from .sample import Sample
from .states import States, Within, marker_weights, without_shared_rise

N_TRUSTED = 200
# Soft patches cover the plane, so that their memberships can follow a curve through it.
N_PATCHES, PATCH_BLUR = 8, 0.6
# Beyond so many, a score must stand above the noise.
USUAL_SCORES = 40
MAX_OWN_BATCHES, MAX_GUARDS = 32, 16
# A feature with less than this spread, beside the plane's 1, is left out: so are those of states that do not divide.
MIN_SPREAD = 0.03


@dataclass(frozen=True)
class Features:
    """Turns projected z-scores into the cells' scores. The first `n_plain` are the plane itself.

    The last `n_guards` are no scores, but the main differences between the states. Scores that were learned on a
    sample follow those a little by chance, and can be freed of them once all cells are read.
    """

    states: States
    weights: Array
    patches: SoftGroups
    state_means: Array
    own_batches: Array
    mix: Array
    n_plain: int
    n_guards: int = 0

    @property
    def projection(self) -> Array:
        """The genes' weights for the plane and then for the states' axes: all that is needed of the z-scores."""
        return np.hstack([self.weights, self.states.axes])

    def parts(self, projected: Array, batches: Array, kept: Array) -> tuple[list[Array], list[Array]]:
        """Return blocks of columns: the candidates for removal, and what they must be uncorrelated with.

        That is the states, and with `kept` their products with it and with the markers' level.
        """
        members, plane = self.states.groups(projected[:, 2:]), projected[:, :2]
        own = np.hstack([members, batches[:, None] == self.own_batches]) if len(self.own_batches) else members
        local = [own * axis[:, None] for axis in (plane - members @ self.state_means.astype(plane.dtype)).T]
        spared = [members * column[:, None] for column in (*kept.T, plane[:, 0])] if kept.shape[1] else []
        return [plane, self.patches(plane), *local], [members, *spared]

    def __call__(self, projected: Array, batches: Array, kept: Array) -> Array:
        """Return the scores."""
        columns = list(chain(*self.parts(projected, batches, kept)))
        mixes = np.vsplit(self.mix.astype(projected.dtype), np.cumsum([part.shape[1] for part in columns[:-1]]))
        return np.asarray(reduce(iadd, map(np.matmul, columns, mixes)))


def learn_features(sample: Sample, states: States, kept: Array, most: int, rng: np.random.Generator) -> Features:
    """Score the plane within states, and choose the mixes of candidates that predict the periodic genes best."""
    points, root = dense.times(sample.z, states.axes), sample.root
    within = Within(sample, members := states.groups(points))
    weights = _plane_weights(sample, within)
    projected = np.hstack([dense.times(sample.z, weights), points])
    plane = projected[:, :2] - sample.mean(projected[:, :2])
    cover = SoftGroups(plane, sample.weights, min(N_PATCHES, len(plane) // 10), PATCH_BLUR, rng)
    means = slopes(members * root, plane * root)
    # States are found within batches, so types that are named as batches need loadings of their own.
    sizes = np.bincount(sample.batches)
    own = np.argsort(-sizes, kind="stable")[: MAX_OWN_BATCHES if len(sizes) > 1 else 0]
    features = Features(states, weights, cover, means, own, np.zeros(0), 0)
    candidates, spared = (
        within_groups(np.hstack(part), sample.batches, sample.weights) * root
        for part in features.parts(projected, sample.batches, kept)
    )

    cleaning = slopes(spared, candidates)
    candidates -= spared @ cleaning
    plain = np.eye(candidates.shape[1], 2) @ (
        _across(candidates) if kept.shape[1] else _toward_markers(sample, candidates)
    )
    others = np.eye(len(plain)) - plain @ ((candidates @ plain).T @ candidates)
    others = others @ whitener(candidates @ others, MIN_SPREAD)
    emphasis = sample.scaling.scale * np.sqrt(1 - states.steady)
    explained = sample.times(candidates @ others) * emphasis[:, None]
    squares, best = (part[..., ::-1] for part in np.linalg.eigh(explained.T @ explained))
    # What a random score would take of each gene. Cells of small weight count for less than one.
    by_chance = within.variance * emphasis**2 * np.sum(root**4)
    edge = np.sqrt(by_chance.sum()) + np.sqrt(len(squares) * (by_chance @ by_chance) / by_chance.sum())
    mix = np.hstack([plain, others @ best])[:, : min(most, max(USUAL_SCORES, 2 + np.sum(squares > edge**2)))]
    mix, guards = np.vstack([mix, -cleaning @ mix]), np.zeros((members.shape[1], 0))
    if len(members) < sample.n_cells:
        guards = _main_differences(spared[:, : members.shape[1]], states.groups.centers)
    of_members = np.pad(guards, ((candidates.shape[1], spared.shape[1] - len(guards)), (0, 0)))
    return replace(
        features, mix=np.hstack([mix, of_members]), n_plain=min(plain.shape[1], most), n_guards=guards.shape[1]
    )


def _main_differences(members: Array, centers: Array) -> Array:
    """Return the orthonormal mixes of the memberships in which the states' centres differ most."""
    white = whitener(members, 1e-3)
    return np.asarray(
        white @ np.linalg.svd((members @ white).T @ members @ centers, full_matrices=False)[0][:, :MAX_GUARDS]
    )


def _plane_weights(sample: Sample, within: Within) -> Array:
    """Weigh the flagged genes by how they follow the markers within states. The first axis is the markers' level."""
    loadings = within.loadings(sample.score(marker_weights(sample)))
    share = (loadings**2).sum(axis=1) / within.variance
    background = max(np.sort(share)[-min(N_TRUSTED, len(share) // 2)], 4 / len(sample.z))
    trust = (share / (share + background)) ** 2 * sample.flagged
    weights = without_shared_rise(loadings * trust[:, None], (1 - trust) ** 2, sample)
    scores = sample.score(weights) * sample.root
    white = whitener(scores, 1e-9)
    white = np.pad(white, ((0, 0), (0, 2 - white.shape[1])))
    s, g2m = (sample.times(scores @ white).T @ sample.markers).T
    x, y = (s + g2m) / max(float(np.linalg.norm(s + g2m)), 1e-300)
    side = 1 if (s - g2m) @ [-y, x] >= 0 else -1
    return np.asarray(weights @ white @ np.array([[x, -y * side], [y, x * side]]))


def _across(candidates: Array) -> Array:
    """Return the mix of the plane's axes that runs from G2/M to S."""
    return np.array([[0], [1 / max(float(np.linalg.norm(candidates[:, 1])), 1e-9)]])


def _toward_markers(sample: Sample, candidates: Array) -> Array:
    """Return the orthonormal mix of the plane's axes that is closest to the S and the G2/M markers."""
    white = whitener(candidates[:, :2], 1e-6)
    peaks = sample.times(candidates[:, :2] @ white).T @ sample.markers
    left, _, right = np.linalg.svd(peaks / np.maximum(np.linalg.norm(peaks, axis=0), 1e-300), full_matrices=False)
    return np.asarray(white @ left @ right) if white.shape[1] == 2 else white
