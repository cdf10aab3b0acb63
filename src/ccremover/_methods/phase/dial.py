"""Turn positions in the plane into phases and angles, with probabilities."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._types import Array
from .rest import REST_TAILS, Cells, Mixture, student

PHASES = ("G1", "S", "G2M")
# Where S, G2/M and G1 begin. The markers peak in the middle of their phases, and rest lies in the middle of G1.
STARTS = np.array([0.5, 1.1, 1.7]) * np.pi
PEAKS = (STARTS[:-1] + STARTS[1:]) / 2
REST_ANGLE = 0.1 * np.pi

# A dividing cell's true place is one of these points, give or take BLUR times its radius.
BLUR = 0.2
_RADII, _ANGLES = np.array([0.4, 0.8, 1.2, 1.6, 2.1, 2.8, 3.8]), (np.arange(40) + 0.5) * np.pi / 20
_RADIUS, _ANGLE = (grid.ravel() for grid in np.meshgrid(_RADII, _ANGLES))
_DIRECTIONS = np.column_stack([np.cos(_ANGLE), np.sin(_ANGLE)])
_POINTS = (_RADIUS[:, None] * _DIRECTIONS).astype(np.float32)
_BLUR = ((BLUR * np.maximum(_RADIUS, 1))[:, None, None] ** 2 * np.eye(2)).astype(np.float32)
_IN_PHASE = np.eye(3)[np.digitize(_ANGLE, STARTS) % 3]
_GAUSSIAN = _RADIUS * np.exp(-(_RADIUS**2) / 2) * np.tile(np.gradient(_RADII), len(_ANGLES))
PRIOR_CELLS, STEPS = 10, 20


class Reading(NamedTuple):
    """For each cell: its place, the phases' probabilities, that of dividing, its mean direction and its activity."""

    plane: Array
    probabilities: Array
    dividing: Array
    direction: Array
    activity: Array

    @classmethod
    def of(cls, rows: Array) -> "Reading":
        """Undo `np.column_stack`."""
        return cls(rows[:, :2], rows[:, 2:5], rows[:, 5], rows[:, 6:8], rows[:, 8])

    @property
    def angle(self) -> Array:
        """The mean angle. The chance of resting draws it to the middle of G1, so that noise is not spread round."""
        x, y = self.direction.T + np.outer([np.cos(REST_ANGLE), np.sin(REST_ANGLE)], 1 - self.dividing)
        return np.asarray(np.arctan2(y, x) % (2 * np.pi))


@dataclass(frozen=True)
class Dial:
    """The mixture, and how the dividing cells are spread round its centre."""

    mixture: Mixture
    shares: Array

    @classmethod
    def learn(cls, mixture: Mixture, cells: Cells) -> "Dial":
        """Estimate the share of each point, from a Gaussian prior."""
        prior = _GAUSSIAN / _GAUSSIAN.sum()
        dial = cls(mixture, prior)
        _, at_rest, at_points = dial._densities(cells.position, cells.noise, cells.batches)
        shares, at_points = prior, at_points.astype(np.float64)
        for _ in range(STEPS):
            counts = shares * (cells.weights / (at_rest + at_points @ shares) @ at_points)
            shares = (counts + PRIOR_CELLS * prior) / (counts.sum() + PRIOR_CELLS)
        return replace(dial, shares=shares)

    @property
    def _turn(self) -> Array:
        """The map to coordinates in which each phase's markers rise toward their peak, in units of their spread."""
        along = np.column_stack([np.cos(PEAKS), np.sin(PEAKS)])
        return np.asarray(np.linalg.inv(np.sqrt(np.diag(self.mixture.cloud))[:, None] * along))

    @property
    def rest(self) -> Array:
        """Where the resting cells are or, if there are none, the far side of G1."""
        if self.mixture.resting.any():
            return np.asarray(self._turn @ (self.mixture.rest - self.mixture.center))
        return np.array([2 * np.cos(REST_ANGLE), 2 * np.sin(REST_ANGLE)])

    def _densities(self, position: Array, noise: Array, batches: Array) -> tuple[Array, Array, Array]:
        mixture, turn = self.mixture, self._turn
        plane, noise = (position + mixture.shifts[batches] - mixture.center) @ turn.T, turn @ noise @ turn.T
        resting = mixture.resting[batches]
        at_rest = student(plane - self.rest, noise + turn @ mixture.spread @ turn.T, REST_TAILS)[0]
        offsets, blurred = plane.astype(np.float32)[:, None] - _POINTS, noise.astype(np.float32)[:, None] + _BLUR
        at_points = student(offsets, blurred, REST_TAILS)[0] + np.float32(1e-30)
        return plane, resting * at_rest, at_points * (1 - resting[:, None]).astype(np.float32)

    def read(self, position: Array, noise: Array, batches: Array) -> Reading:
        """Average over the points at which each cell may truly be."""
        plane, at_rest, at_points = self._densities(position, noise, batches)
        of_points = np.column_stack([_IN_PHASE, _DIRECTIONS, np.linalg.norm(_POINTS - self.rest, axis=1)])
        sums = at_points @ (self.shares[:, None] * of_points)
        sums /= (at_rest + sums[:, :3].sum(axis=1))[:, None]
        dividing = sums[:, :3].sum(axis=1)
        return Reading(plane, sums[:, :3] + np.outer(1 - dividing, [1, 0, 0]), dividing, sums[:, 3:5], sums[:, 5])
