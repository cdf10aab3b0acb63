"""All that is learned from one sample of the cells, which `method="phase"` and the check of any method share."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ..problem import Problem
from .kinds import Kinds, kinds_of
from .learning import Learned, learn, marker_sets
from .sample import FOR_KINDS, Sample, take
from .table import Table, tabulate
from .within import Within


class CellStates(NamedTuple):
    """Cells x 2 cycle scores, and cells x clusters memberships in soft clusters that do not follow the cycle."""

    cycle_scores: Array
    memberships: Array


class SampleFit:
    """Each step is taken when it is first needed. Only drawing the cells makes a pass over the matrix."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self.problem = problem
        self._rng = rng

    @property
    def has_markers(self) -> bool:
        """Whether enough markers vary to read any phase."""
        return any(len(genes) for genes in marker_sets(self.problem))

    @cached_property
    def large_sample(self) -> Sample:
        """The cells on which the soft clusters are found."""
        return take(self.problem, self._rng, FOR_KINDS)

    @cached_property
    def sample(self) -> Sample:
        """Those of them on which the phases are learned, and a correction is checked."""
        return self.large_sample.usual()

    @cached_property
    def learned(self) -> Learned:
        """The test for a cycle, and the phases of the cells of `sample`."""
        return learn(self.problem, self.sample)

    @cached_property
    def table(self) -> Table:
        """The centred submatrix of `large_sample`."""
        return tabulate(self.problem, self.large_sample, marker_sets(self.problem))

    @cached_property
    def clusters(self) -> tuple[Kinds, Within]:
        """The soft clusters, and the regression that residualises on them."""
        return kinds_of(self.problem, self.table)

    @cached_property
    def states(self) -> CellStates:
        """The states of the cells of `sample`."""
        clusters, _ = self.clusters
        sums = self.table.score(clusters.weights)[np.isin(self.large_sample.cells, self.sample.cells)]
        return CellStates(sums[:, :2], clusters(sums))

    def free_large_sample(self) -> None:
        """Keep only what a check needs, since the scores of all cells can take most of the memory."""
        _ = self.states
        del self.large_sample, self.table, self.clusters
