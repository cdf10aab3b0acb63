"""Warnings about the input before a fit, and about the result after it."""

import numpy as np
from anndata import AnnData
from scanpy import logging as log

from .._errors import listing, warn
from .._linalg.moments import Moments
from .._methods.problem import Options, Problem
from .._methods.result import Result
from .._methods.scales import is_centered, is_scaled, looks_unlogged

FEW_CELLS = 20
FEW_FLAGGED = 30
FEW_CONTROLS = 30
LOW_ENRICHMENT = 1.5
MUCH_VARIANCE = 0.1


def check_values(moments: Moments, source: str, method: str) -> None:
    """Warn about values that are not log-normalised expression."""
    remedy = "Run `sc.pp.normalize_total` and `sc.pp.log1p` first, or name a log-normalised `layer`."
    if looks_unlogged(moments) and moments.whole:
        warn(f"{source} holds whole numbers only, and looks like raw counts. {remedy}")
    elif looks_unlogged(moments):
        warn(f"{source} reaches {moments.high:,.0f}, and looks like counts or TPM without a log. {remedy}")
    elif is_scaled(moments):
        warn(
            f"{source} is already scaled. That is valid, but weakly expressed genes now weigh as much as any, control "
            "genes cannot be matched by expression, and the corrected values are on this scale too. For the usual "
            "result, call this before `sc.pp.scale`, or name a log-normalised `layer`."
        )
    elif is_centered(moments):
        # The published test centres anyway, and `enrichment` hardly depends on matching where genes are alike.
        sd = moments.sd[moments.norm > 0]
        harmless = method == "paper" and np.quantile(sd, 0.95) < 3 * np.quantile(sd, 0.05)
        (log.info if harmless else warn)(
            f"{source} is already centred. That is valid, and the published test is unchanged, but `enrichment` and "
            "the contrast method now match control genes by spread instead of mean expression. To match by expression, "
            "pass the values from before centring."
        )


def check_design(adata: AnnData, problem: Problem, method: str, *, masked: bool) -> None:
    """Warn about too little data."""
    moments, n_flagged, n_control = problem.moments, problem.flagged.sum(), problem.control.sum()
    if (empty := moments.rows["nonzero"] == 0).any():
        warn(
            f"{empty.sum():,} cell(s) are empty ({listing(adata.obs_names[empty], 3)}), and can pass for a component. "
            "Drop them with `sc.pp.filter_cells(adata, min_genes=1)`."
        )
    if (free := moments.n - len(moments.sizes) + 1) < FEW_CELLS:
        counted = "" if free == moments.n else " (one less for each further batch)"
        warn(
            f"There are very few cells: {free}{counted}. Any direction that is removed takes much else with it. Fit on "
            f"at least {FEW_CELLS} cells, by pooling samples with `batch_key` if need be."
        )
    if n_flagged < FEW_FLAGGED:
        warn(
            f"Few flagged genes are left to test on: {n_flagged} of {len(problem.used):,}. If the data was cut to "
            f"highly variable genes, remove the cycle before that step{', and widen `mask_var`' if masked else ''}. "
            "Otherwise flag a larger gene set."
        )
    if n_control < FEW_CONTROLS:
        warn(f"Few control genes are left to test against: {n_control}. Pass all genes, not only the flagged ones.")
    elif method == "contrast" and not problem.matching.matched:
        warn(
            "Most flagged genes have too few control genes of like expression, so depth or cell type may pass for the "
            "cycle. Check the result with `ccr.tl.evaluate`, and flag a smaller gene set or keep more genes."
        )


def check_result(result: Result, options: Options, method: str) -> None:
    """Warn when the rounds ran out, and when the published test did harm or found nothing."""
    stats = result.stats
    removed = stats["removed"]
    if not result.converged and stats["iteration"].max() < options.max_iter:
        warn(
            f"All {removed.sum()} component(s) that could be tested were removed, so more may remain, or the test "
            "passes everything. Check their `enrichment` in the statistics, and raise `n_comps` if they are the "
            "cycle."
        )
    elif not result.converged:
        warn(
            f"Components were still passing when the rounds stopped at `max_iter={options.max_iter}`, with "
            f"{removed.sum()} removed. Check their `enrichment` in the statistics, and raise `max_iter` if they are "
            "the cycle."
        )
    doubtful = removed & (stats["enrichment"] < LOW_ENRICHMENT)
    if not removed.any():
        outcome = f"the highest t was {stats['t'].max():.1f}, and the cutoff is {options.cutoff:g}"
        if method == "paper":
            warn(
                f"Nothing was removed: {outcome}. The published test misses the cycle when it is not a principal axis "
                "of "
                'the control genes, as in mixed tissue. If these cells cycle, use `method="contrast"`.'
            )
        else:
            log.warning(f"no cell-cycle effect was found, so the values are unchanged: {outcome}")
    elif method == "paper" and (lost := stats["variance_ratio"][doubtful].sum()) > MUCH_VARIANCE:
        warn(
            f"{lost:.0%} of all variance was removed with {doubtful.sum()} component(s) that do not look like the cell "
            f"cycle: their enrichment is {stats['enrichment'][doubtful].min():.2f} to "
            f"{stats['enrichment'][doubtful].max():.2f}, where the cycle's is {LOW_ENRICHMENT} or more, and |depth_r| "
            f"is up to {np.abs(stats['depth_r'][doubtful]).max():.2f}. "
            'Differences between cell types may be gone. Use `method="contrast"`, and compare with `ccr.tl.evaluate`.'
        )
