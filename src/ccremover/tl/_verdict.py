"""The verdict of `evaluate`: what the check makes of each correction, in two sentences."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._front.comparison import Corrected
from .._front.inputs import Input, resolve
from .._front.slots import is_counts, scalar
from .._methods.assess.assessment import TRY_PHASE, Assessment, CellGroup, Fault, rounded_down
from .._methods.assess.settings import SETTINGS


def verdict(
    data: Input, corrected: Corrected, cells_divide: bool | None, figures: pd.Series, worst_group: CellGroup | None
) -> str:
    """Say how much of the cycle one correction left, whether it harmed identity, and what to do."""
    graph_left = figures["graph_left"]
    assessment = Assessment(cells_divide, _differs(data, corrected), graph_left=graph_left, worst_group=worst_group)
    method = "counts" if is_counts(data.values.adata, str(corrected.layer)) else None
    intent = ""
    if fit := corrected.fit:
        method = fit.params["method"]
        if fit.params.get("keep_cycling"):
            intent = " (`keep_cycling=True` keeps dividing cells apart on purpose)"
        elif fit.params["flag"] != data.flag and not _flags_cycle(data, fit.params["flag"]):
            intent = f" (it was fitted to the genes of var[{fit.params['flag']!r}])"
        assessment = replace(assessment, converged=scalar(fit.record["converged"]), spares_cycle=bool(intent))

    clauses = [_about_cycle(assessment, figures["cycle_left"]) + intent]
    if Fault.NOT_CONVERGED in assessment.faults:
        clauses.append(assessment.describe(Fault.NOT_CONVERGED))
    if assessment.removed_anything:
        clauses.append(_about_identity(assessment))
    return f"{corrected.layer!r} {', and '.join(clauses)}. {_advice(assessment, method, figures['cycle_left'])}"


def _flags_cycle(data: Input, flag: str) -> bool:
    """Tell whether another column flags the markers too, and so stands for the cycle under another name."""
    var = data.values.adata.var
    return flag in var.columns and resolve(data.values, flag, gene_symbols=data.names.symbols).flags_are_cycle


def _differs(data: Input, corrected: Corrected) -> bool:
    """Tell whether the correction changed anything."""
    if corrected.fit is not None:
        return bool(corrected.fit.names)
    before = data.values.moments
    after = corrected.moments
    return not (np.allclose(after.sd, before.sd) and np.allclose(after.rows["sum"], before.rows["sum"]))


def _about_cycle(assessment: Assessment, in_markers: float) -> str:
    for fault in (Fault.NO_CYCLE, Fault.NOTHING_REMOVED):
        if fault in assessment.faults:
            return assessment.describe(fault)
    if not assessment.removed_anything:
        return "removed nothing" + (", and no cells were found to divide" if assessment.cells_divide is False else "")
    if not np.isnan(assessment.graph_left):
        return assessment.cycle_left
    share = "an unknown share" if np.isnan(in_markers) else f"{max(in_markers, 0):.0%}"
    return f"left {share} of the cell cycle in the markers (too little showed in the neighbour graph to measure there)"


def _about_identity(assessment: Assessment) -> str:
    if Fault.IDENTITY_LOST in assessment.faults:
        return assessment.describe(Fault.IDENTITY_LOST)
    if assessment.worst_group is None:
        return "no distinct cell types were found by which to judge identity"
    kept = rounded_down(assessment.identity_kept)
    return f"kept the cells' identity (marker genes keep at least {kept} of their contrast)"


def _advice(assessment: Assessment, method: str | None, in_markers: float) -> str:
    if assessment.faults:
        return assessment.remedy(method)
    if not assessment.removed_anything:
        return "Go on with the values as they are."
    is_left = np.isnan(assessment.graph_left) and in_markers > SETTINGS.max_graph_left
    if is_left and assessment.cells_divide and not assessment.spares_cycle and method != "phase":
        return TRY_PHASE
    if np.isnan(assessment.graph_left) or assessment.worst_group is None:
        return "No fault was found, but look at `ccr.get.changed_genes` before you go on."
    return "No fault was found, so go on with it."
