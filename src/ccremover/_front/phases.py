"""Place the cells of an input in the cycle, and store or read the result. docs/slots.md describes the slots."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._errors import CcremoverError, MissingError
from .._methods.findings import Finding
from .._methods.phase.dial import PHASES
from .._methods.phase.drawing import MIN_MARKERS
from .._methods.phase.model import Placement, assign_states, place
from .._methods.scales import looks_unlogged
from .._types import Array
from . import checks
from .access import check_adata, get_column
from .inputs import Input
from .options import check_key
from .slots import FORMAT_VERSION, scalar

DEFAULT_KEY = "cycle"
COLORS = ("#A6A6A6", "#0072B2", "#D55E00")
OF_CELLS, OF_GENES = ("phase", "angle", "activity", "confidence"), ("peak", "r2")


def compute(data: Input, rng: np.random.Generator, *, with_genes: bool = True) -> Placement:
    """Place the cells of each species by their own genes. The genes' peaks can be left out, which saves time."""
    if min(n_markers := _count_markers(data)) < MIN_MARKERS:
        raise CcremoverError(
            f"The genes of adata.var[{data.flag!r}] include {n_markers[0]} S and {n_markers[1]} G2/M markers, and "
            f"phases need {MIN_MARKERS} of each. Pass all genes and not only the variable ones, name their symbols "
            "in `ccr.tl.phase(gene_symbols=...)`, or give your own markers to "
            '`ccr.annotation.mark_cell_cycle_genes` as `gene_set={"S": [...], "G2M": [...]}`.'
        )
    whole, found = Placement.at_rest(*data.values.matrix.shape), False
    for part in data.by_species:
        moments = part.problem.moments
        if looks_unlogged(moments):  # Centred or scaled values do no harm here.
            checks.tell(checks.about_values(moments, data.values.name, needs_means=False), part)
        if part.problem.free_cells < checks.FEW_CELLS:
            text = f"There are very few cells, so a cycle may be missed. Pass at least {checks.FEW_CELLS} at a time."
            checks.tell([Finding(text)], part)
        own = place(part.problem, rng, with_genes=with_genes)
        if not own.has_cycle:
            checks.tell([Finding("no cell cycle was found in the markers, so all cells are called G1", "notice")], part)
        for name in ("plane", "probabilities", "angle", "activity", "peak", "r2"):
            getattr(whole, name)[part.features if name in OF_GENES else part.cells] = getattr(own, name)
        found |= own.has_cycle
    return replace(whole, has_cycle=found)


def like_cells(data: Input) -> Array:
    """Give each cell the number of a group of like cells of its species. The groups do not follow the cycle."""
    states = np.zeros(data.values.matrix.shape[0], np.intp)
    for part in data.by_species:
        states[part.cells] = states.max() + 1 + assign_states(part.problem, np.random.default_rng(0))
    return states


def stored_or_found(data: Callable[[], Input], adata: AnnData, key: str = DEFAULT_KEY) -> "Phases":
    """Read the phases or, if none were stored under the default key, find them without writing."""
    if key != DEFAULT_KEY or is_stored(adata, key):
        return Phases.read(adata, key)
    return Phases.of(compute(data(), np.random.default_rng(0), with_genes=False))


def has_markers(data: Input) -> bool:
    """Tell whether there are enough markers to find phases."""
    return min(_count_markers(data)) >= MIN_MARKERS


def _count_markers(data: Input) -> list[int]:
    return [int((data.genes & (data.annotation.phases == phase)).sum()) for phase in PHASES[1:]]


def _record(adata: AnnData, key: str) -> Mapping[str, Any]:
    record = adata.uns.get(key)
    return record if isinstance(record, Mapping) and "has_cycle" in record else {}


def is_stored(adata: AnnData, key: str) -> bool:
    """Tell whether the cells' slots are there. They outlast `anndata.concat`, which drops `uns`."""
    return key in adata.obsm and all(f"{key}_{name}" in adata.obs.columns for name in OF_CELLS)


def check_output(adata: AnnData, key: str) -> None:
    """Refuse a key under which we would overwrite something that is not an earlier result of ours."""
    check_key("key_added", key)
    slots = [f"{slot}[{key!r}]" for slot in ("obsm", "uns") if key in getattr(adata, slot)]
    for axis, names in (("obs", OF_CELLS), ("var", OF_GENES)):
        slots += [f"{axis}['{key}_{name}']" for name in names if f"{key}_{name}" in getattr(adata, axis).columns]
    if slots and not (_record(adata, key) or (is_stored(adata, key) and key not in adata.uns)):
        raise CcremoverError(
            f"`key_added={key!r}` would overwrite {' and '.join(slots)}, which this function did not write. Choose "
            "another `key_added`, or delete what is there."
        )


def write(adata: AnnData, key: str, placement: Placement, params: dict[str, Any]) -> None:
    """Replace all the slots."""
    stored = Phases.of(placement)
    adata.obs[f"{key}_phase"] = pd.Categorical.from_codes(stored.codes, pd.Index(PHASES, dtype=object))
    adata.obs[f"{key}_angle"], adata.obs[f"{key}_activity"] = stored.angle, stored.activity
    adata.obs[f"{key}_confidence"] = placement.probabilities.max(axis=1).clip(0, 1)
    adata.obsm[key] = stored.plane
    adata.var[f"{key}_peak"], adata.var[f"{key}_r2"] = placement.peak, placement.r2
    adata.uns[f"{key}_phase_colors"] = np.array(COLORS)
    params = {name: value for name, value in params.items() if value is not None}
    adata.uns[key] = {"has_cycle": placement.has_cycle, "params": params, "format_version": FORMAT_VERSION}


@dataclass(frozen=True)
class Phases:
    """The cells' calls as indices into `PHASES`, their angles, activities and places, and the arguments behind them."""

    codes: Array
    angle: Array
    activity: Array
    plane: Array
    params: Mapping[str, Any]

    @classmethod
    def of(cls, placement: Placement) -> "Phases":
        """Make the calls."""
        return cls(placement.probabilities.argmax(axis=1), placement.angle, placement.activity, placement.plane, {})

    @classmethod
    def read(cls, adata: AnnData, key: str) -> "Phases":
        """Read the slots."""
        check_adata(adata)
        if not is_stored(adata, key):
            raise MissingError(f"There are no phases under {key!r}. Run `ccr.tl.phase` first, or pass its `key_added`.")
        calls, angle, activity = (get_column(adata, "obs", f"{key}_{name}", "key") for name in OF_CELLS[:3])
        codes, plane = pd.Index(PHASES).get_indexer(calls.astype(object)), np.asarray(adata.obsm[key], float)
        if (codes < 0).any() or not np.isfinite(np.column_stack([angle, activity, plane])).all():
            raise CcremoverError(f"Some cells have no phase under {key!r}, as after joining. Run `ccr.tl.phase` again.")
        params = {name: scalar(value) for name, value in _record(adata, key).get("params", {}).items()}
        return cls(codes, angle.to_numpy(float), activity.to_numpy(float), plane, params)

    @property
    def has_cycle(self) -> bool:
        """Whether any of these cells may divide."""
        return bool(self.activity.any())

    def shares(self, groups: Array, n_groups: int) -> Array:
        """Return the share of each group's cells in each phase."""
        counts = np.bincount((3 * groups + self.codes)[groups >= 0], minlength=3 * n_groups).reshape(-1, 3)
        return np.asarray(counts / np.maximum(counts.sum(axis=1, keepdims=True), 1))
