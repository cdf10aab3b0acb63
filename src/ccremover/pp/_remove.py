"""Remove the cell cycle: check the arguments, run a method, write the slots."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Literal

import numpy as np
from anndata import AnnData
from scanpy import logging as log

from .._errors import CcremoverError, listing
from .._front import access, slots
from .._front.options import check_choice, check_integer, check_key, check_positive, get_rng
from .._front.settings import working
from .._linalg.centered import Centered
from .._linalg.corrected import corrected_array, require_room
from .._linalg.matrix import Matrix
from .._methods import contrast, paper
from .._methods.problem import Options, Problem
from .._methods.result import finish
from .._runtime.memory import require_memory
from .._types import Array, Seed
from ..annotation._mark import DEFAULT_FLAG, flags_or_default, marker_phases
from ._diagnose import check_design, check_result, check_values

METHODS = {"paper": paper.select, "contrast": contrast.select}
MIN_BOOT, MAX_BOOT, MAX_COMPS, MAX_ITER = 10, 10_000, 200, 100


def remove_cell_cycle(
    adata: AnnData,
    *,
    method: Literal["paper", "contrast"] = "paper",
    flag: str = DEFAULT_FLAG,
    layer: str | None = None,
    key_added: str = slots.DEFAULT_KEY,
    mask_var: str | Array | Sequence[bool] | None = None,
    batch_key: str | None = None,
    cutoff: float = 3.0,
    n_boot: int = 200,
    n_comps: int | None = None,
    max_iter: int = 4,
    write_layer: bool = True,
    progress: bool | None = None,
    rng: Seed = 0,
    copy: bool = False,
) -> AnnData | None:
    """Find the cell-cycle effect in log-normalised expression, and remove it.

    The result is `corrected = X - scores @ loadings.T`. The input may be dense, sparse, backed or a Dask array. It
    is never densified or written to, and an error or an interrupt leaves `adata` as it was.

    Parameters
    ----------
    adata
        Cells by genes, log-normalised, and best with all genes.
    method
        `"paper"` is the published test of Barron and Li 2016. `"contrast"` is this package's extension, which keeps
        cell identity on data where that test does not. See :doc:`/methods`.
    flag
        A boolean column of `adata.var` that marks the genes of the effect to remove. The default column is made by
        :func:`~ccremover.annotation.mark_cell_cycle_genes` if it is absent.
    layer
        The layer to correct, instead of `X`.
    key_added
        The name of the slots to write.
    mask_var
        The genes that the fit may use, as a column of `adata.var` or a boolean array. All genes are corrected.
    batch_key
        A column of `adata.obs`. The fit then sees only deviations from each batch's gene means, which stay as they are.
    cutoff
        The t from which a component is removed.
    n_boot
        Bootstrap replicates (paper) or random gene sets (contrast), from 10 to 10,000.
    n_comps
        Components tested in a round, up to 200. By default 10 (paper) or 30 (contrast, which takes
        at most a third of the number of cells, of flagged genes and of control genes).
    max_iter
        The most rounds of testing and removal, up to 100.
    write_layer
        Whether to store the dense corrected values. Without them, use :func:`~ccremover.pp.pca` and
        :func:`~ccremover.get.corrected`.
    progress
        Whether to show a progress bar. By default, one appears after two seconds.
    rng
        A seed or a generator, or `None` for a fresh seed.
    copy
        Return a corrected copy instead of writing to `adata`.

    Returns
    -------
    `None`, or the copy. Writes, as :doc:`/slots` describes:

    `layers[key_added]`
        The corrected values, with gene means kept. Lazy if the input is a Dask array.
    `obsm[key_added]`
        The cells' orthonormal scores, a column for each removed component. There may be none.
    `varm[key_added]`
        The genes' loadings.
    `uns[key_added]`
        `stats`, a table of the tested components, with `params`, `converged` and `format_version`.

    Examples
    --------
    >>> import ccremover as ccr
    >>> adata = ccr.datasets.simulate_paper()
    >>> ccr.pp.remove_cell_cycle(adata)
    >>> stats = adata.uns["ccremover"]["stats"]
    >>> stats.loc[stats["removed"], "component"].tolist()
    [2, 3]
    """
    access.check_writable(adata, copy=copy)
    check_choice("method", method, METHODS)
    check_choice("write_layer", write_layer, (True, False))
    check_choice("progress", progress, (True, False, None))
    generator = get_rng(rng)
    matrix = access.get_matrix(adata, layer)
    check_key("key_added", key_added)
    slots.check_output(adata, key_added, layer, ours=key_added == slots.DEFAULT_KEY or slots.is_fit(adata, key_added))
    batches = _batches(adata, batch_key)
    options = Options(
        cutoff=check_positive("cutoff", cutoff),
        n_boot=check_integer("n_boot", n_boot, MIN_BOOT, MAX_BOOT),
        n_comps=check_integer("n_comps", paper.N_COMPS if n_comps is None else n_comps, 1, MAX_COMPS),
        max_iter=check_integer("max_iter", max_iter, 1, MAX_ITER),
    )
    if write_layer:
        require_room(
            matrix,
            "The dense corrected layer",
            "Pass `write_layer=False`, then use `ccr.pp.pca(adata)` and `ccr.get.corrected(adata[:, genes])`.",
        )
    allowed = np.ones(adata.n_vars, bool) if mask_var is None else access.get_mask(adata, mask_var, "mask_var")
    flags, annotation = flags_or_default(adata, flag)
    _check_classes(flags & allowed, ~flags & allowed, flag, "" if mask_var is None else " within `mask_var`")

    start = log.info(f"removing the cell cycle with the {method} method")
    with working("ccremover", progress):
        problem = _pose(adata, matrix, layer, batches, flags & allowed, ~flags & allowed, flag)
        check_values(problem.moments, access.describe(layer), method)
        check_design(adata, problem, method, masked=mask_var is not None)
        if method == "contrast" and n_comps is None:
            options = replace(options, n_comps=contrast.default_n_comps(problem))
        selection = METHODS[method](problem, options, generator)
        if not selection.rounds:
            raise CcremoverError("The control genes all vary alike, so there is no component to test. Pass all genes.")
        phases = None
        if method == "contrast" and len(selection.directions) > 1:
            phases = annotation.phases if annotation else marker_phases(adata, flag, flags)
        result = finish(problem, selection, phases)
        corrected = corrected_array(matrix, result.scores, result.loadings) if write_layer else None
    check_result(result, options, method)

    params = {"method": method, "flag": flag, "layer": layer, "batch_key": batch_key, **asdict(options)}
    params["mask_var"] = mask_var if mask_var is None or isinstance(mask_var, str) else "<array>"
    params["rng"] = int(rng) if isinstance(rng, int | np.integer) and rng < 2**63 else None
    adata = access.destination(adata, copy=copy)
    if annotation:
        annotation.write(adata, flag)
    slots.write(adata, key_added, result, problem.moments, params, corrected)
    removed = result.stats["removed"]
    log.info(
        f"    removed {removed.sum()} component(s), {result.stats['variance_ratio'][removed].sum():.1%} of the "
        f"variance, in {len(selection.rounds)} round(s) on {problem.flagged.sum():,} flagged and "
        f"{problem.control.sum():,} control genes",
        time=start,
        deep=f"added {key_added!r} to {'layers, ' if write_layer else ''}obsm, varm and uns",
    )
    return adata if copy else None


def _batches(adata: AnnData, batch_key: str | None) -> Array:
    if adata.n_obs < 3:
        raise CcremoverError(f"There are only {adata.n_obs} cell(s). At least 3 are needed, and dozens to be of use.")
    if batch_key is None:
        return np.zeros(adata.n_obs, np.intp)
    batches = access.get_groups(adata, batch_key, "batch_key")
    if (missing := batches < 0).any():
        raise CcremoverError(
            f"adata.obs[{batch_key!r}] is missing the batch label of {missing.sum():,} cell(s): "
            f"{listing(adata.obs_names[missing], 3)}. Label those cells or drop them."
        )
    n_batches = int(batches.max()) + 1
    if adata.n_obs - n_batches < 2:
        raise CcremoverError(
            f"adata.obs[{batch_key!r}] has {n_batches:,} labels for {adata.n_obs:,} cells, which leaves nothing to fit "
            "within batches. `batch_key` must name a column of batch or cluster labels."
        )
    require_memory(32 * n_batches * adata.n_vars, f"Keeping the means of {n_batches:,} batches", "Use fewer batches.")
    return batches


def _check_classes(flagged: Array, control: Array, flag: str, where: str) -> None:
    if not flagged.any():
        raise CcremoverError(
            f"There are no flagged genes in adata.var[{flag!r}]{where}. Flag them with "
            "`ccr.annotation.mark_cell_cycle_genes`, and pass log-normalised values for all genes."
        )
    if control.sum() < 2:
        raise CcremoverError(
            f"There are {'too few' if control.any() else 'no'} control genes{where}: adata.var[{flag!r}] flags nearly "
            "all. The test compares flagged genes with the rest, so pass all genes, not only the cell-cycle ones."
        )


def _pose(
    adata: AnnData, matrix: Matrix, layer: str | None, batches: Array, flagged: Array, control: Array, flag: str
) -> Problem:
    """Make the first pass, and leave genes without variance out of both classes."""
    moments = access.finite_moments(adata, matrix, layer, batches)
    varies = moments.norm > 0
    _check_classes(flagged & varies, control & varies, flag, " that vary between cells")
    return Problem(Centered.of(matrix, moments), moments, flagged & varies, control & varies)
