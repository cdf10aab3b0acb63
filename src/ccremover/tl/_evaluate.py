"""A before-and-after table for any correction."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from .._errors import CcremoverError, warn
from .._front import access, accessors, checks, embeddings, inputs, slots
from .._front.comparison import Comparison
from .._front.flags import DEFAULT_FLAG
from .._front.phases import like_cells
from .._front.selection import find_genes, some_cells
from .._front.settings import working
from .._methods import graph, measures
from .._methods.scales import is_centered, is_scaled, looks_unlogged
from .._runtime.progress import stage
from .._types import Accessor, Array

MAX_CELLS, GRAPH_CELLS = 50_000, 5000
MIN_MARKERS, MAX_MARKERS = 5, 500
MAX_PHASES = 100
_IF_TYPES_SPLIT = (
    "As `type_key` they hide that part from `cycle_left`, and its removal lowers `type_kept`. Name true cell types, "
    "or merge the clusters that are one type."
)


def evaluate(
    adata: AnnData,
    corrected: str | Sequence[str] = slots.DEFAULT_KEY,
    *,
    layer: str | None = None,
    type_key: str | None = None,
    phase_key: str | None = None,
    flag: str = DEFAULT_FLAG,
    markers: Sequence[str] | None = None,
    gene_symbols: str | None = None,
    progress: bool | None = None,
    use: Accessor = None,
) -> pd.DataFrame:
    """Measure how much cycle a correction left, and how much else it took.

    Parameters
    ----------
    adata
        Cells by genes. It is not changed.
    corrected
        One or more corrected layers, of any tool, on the scale of the input. The key of a fit without a layer
        serves too.
    layer
        The uncorrected values. By default the layer that was fitted, or else `X`.
    type_key
        A column of `adata.obs` with cell types. Without it, groups of like cells are found here, so that a type that
        divides more does not count as cycle left. Clusters that follow the cycle would hide it, and give a warning.
    phase_key
        A column of `adata.obs` with phases that were measured, by sorting say. Cells may lack one.
    flag
        The boolean column of `adata.var` with the cell-cycle genes. The bundled ones are used if the default is absent.
    markers
        The genes on which the cycle is measured. By default the flagged core markers or, without those, the 500
        most variable flagged genes.
    gene_symbols
        A column of `adata.var` that holds the genes' names.
    progress
        Whether to show a progress bar. By default, one appears after two seconds in a terminal or a notebook.
    use
        scanpy 1.13's spelling of `layer`, such as `A.layers["lognorm"]` or `"layers.lognorm"`.

    Returns
    -------
    A row for the uncorrected values and one for each correction. :doc:`/results` explains how to read it.

    `cycle_left`
        The markers' covariation within types and beyond depth, as a share of that before. Best is 0.
    `variance_removed`
        The share of all variance that is gone.
    `type_kept`
        With `type_key`, the between-type sum of squares of the unflagged genes, as a share of that before. Best is 1.
    `phase_left`
        With `phase_key`, the markers' sum of squares that the phase explains, as a share of that before. Best is 0.
    `graph_left`
        How alike nearest neighbours are in the cycle, within types and beyond depth, as a share of that before. This
        is what clustering and UMAP see. Best is 0.

    Examples
    --------
    >>> import ccremover as ccr
    >>> adata = ccr.datasets.simulate_paper()
    >>> ccr.pp.remove_cell_cycle(adata)
    >>> table = ccr.tl.evaluate(adata, type_key="type", phase_key="phase")
    >>> table["phase_left"].round(2).to_dict()
    {'uncorrected': 1.0, 'ccremover': 0.0}
    """
    access.check_adata(adata)
    types = np.zeros(adata.n_obs, np.intp) if type_key is None else _labels(adata, type_key, "type_key")
    phases = None if phase_key is None else _labels(adata, phase_key, "phase_key")
    if phases is not None and phases.max() >= MAX_PHASES:
        raise CcremoverError(
            f"adata.obs[{phase_key!r}] has over {MAX_PHASES} values. Bin it into phases with `pd.cut`."
        )
    # Cells without a type are a group of their own, which the between-type sum leaves out.
    groups = np.where(types < 0, types.max() + 1, types)
    compared = Comparison.read(adata, corrected, accessors.layer_of(use, layer), groups)
    data = inputs.resolve(compared.before, flag, gene_symbols=gene_symbols)
    cells, unflagged = some_cells(adata.n_obs, MAX_CELLS), data.genes & ~data.annotation.flags

    with working("evaluate", progress):
        first, of_genes, after = compared.before.moments, data.whole.problem.moments, compared.after
        genes = _markers(data, markers, gene_symbols)
        before = compared.before.matrix.take(genes, cells)
        depth = np.column_stack([of_genes.rows["sum"], of_genes.rows["nonzero"]])
        alike = like_cells(data) if type_key is None else groups
        checks.tell(checks.about_groups(data, data.whole, type_key, _IF_TYPES_SPLIT))

        cycle_left, n_types = measures.CycleLeft(before, alike[cells], depth[cells]), types.max() + 1

        def measure(squares: Array, between: Array, values: Array) -> dict[str, float]:
            row = {
                "cycle_left": cycle_left(values),
                "variance_removed": float(1 - squares[data.genes].sum() / first.squares[data.genes].sum()),
            }
            if type_key is not None:
                old = first.between(n_types)[unflagged].sum()
                row["type_kept"] = between[unflagged].sum() / old if old > 0 else np.nan
            if phases is not None:
                row["phase_left"] = measures.phase_left(before, values, groups[cells], phases[cells])
            return row

        stage("measuring the markers")
        rows = [measure(first.squares, first.between(n_types), before)]
        for other in after:
            if other.source is not compared.before:
                _check_scale(data, other)
            rows.append(measure(*other.sums_of_squares(n_types), other.matrix.take(genes, cells)))
        stage("measuring the neighbours")
        in_graph = _graph_left(data, after, genes, alike, depth)
    if np.isnan(rows[0]["cycle_left"]):
        warn(
            "The markers do not covary measurably before the correction, so `cycle_left` is NaN. Either these cells "
            "hardly cycle or there are too few of them. To measure on other genes, pass `markers=`."
        )
    return pd.DataFrame(rows, index=["uncorrected", *compared.names]).assign(graph_left=in_graph)


def _check_scale(data: inputs.Input, other: inputs.Values) -> None:
    of_genes = data.whole.problem.moments
    wider = np.mean((other.moments.sd > 1.1 * data.values.moments.sd)[data.genes]) > 0.1
    scaled_before = is_scaled(of_genes) and not is_centered(other.moments)
    if wider or scaled_before or (looks_unlogged(of_genes) and not looks_unlogged(other.moments)):
        warn(
            f"{other.layer!r} and {data.values.name} seem to be on different scales, so the ratios mean "
            "little. Compare log-normalised values from before scaling, and name the input with `layer=`."
        )


def _graph_left(
    data: inputs.Input, after: Sequence[inputs.Values], markers: Array, alike: Array, depth: Array
) -> Array:
    """Take every second marker out of the graph, and let its uncorrected values bear witness.

    So a correction gains nothing by flattening the genes that it is judged on.
    """
    cells, hidden = some_cells(len(alike), GRAPH_CELLS), markers[1::2]
    genes = np.setdiff1d(embeddings.variable_genes(data.values), hidden)
    values = data.values.matrix.take(hidden, cells)
    witness = graph.witnesses(values, data.annotation.phases[hidden], alike[cells], depth[cells])
    sources = (source.matrix.take(genes, cells, np.float32) for source in (data.values, *after))
    found = np.array([graph.likeness(source, witness, alike[cells]) for source in sources])
    return np.asarray(found / (found[0] if graph.is_measurable(found[0], int(cells.sum())) else np.nan))


def _labels(adata: AnnData, key: str, argument: str) -> Array:
    codes = access.get_groups(adata, key, argument)
    if not 1 <= codes.max() < adata.n_obs / 2:
        raise CcremoverError(
            f"adata.obs[{key!r}] has {codes.max() + 1:,} label(s) for {adata.n_obs:,} cells. `{argument}` needs two or "
            "more groups of cells: name another column, or leave it out."
        )
    return codes


def _markers(data: inputs.Input, markers: Sequence[str] | None, gene_symbols: str | None) -> Array:
    moments = data.values.moments
    varies = moments.norm > 0
    if markers is not None:
        genes = find_genes(data.values.adata, markers, gene_symbols)
    elif (core := varies & data.genes & (data.annotation.phases != "")).sum() >= MIN_MARKERS:
        genes = np.flatnonzero(core)
    else:
        genes = np.flatnonzero(data.genes & data.annotation.flags)
    genes = genes[varies[genes]]
    if len(genes) < 2:
        raise CcremoverError("Fewer than 2 markers vary between cells. Name more with `markers=`, or flag more genes.")
    return genes[np.argsort(-moments.norm[genes], kind="stable")[:MAX_MARKERS]]
