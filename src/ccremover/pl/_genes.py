"""Plots of marker genes before and after."""

from collections.abc import Sequence

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from scipy import stats
from scipy.cluster import hierarchy

from .._errors import CcremoverError
from .._front.access import get_mask
from .._front.comparison import Comparison
from .._front.flags import DEFAULT_FLAG, are_genes, marker_phases
from .._front.selection import find_genes, some_cells
from .._front.settings import working
from .._front.slots import DEFAULT_KEY, Fit, is_fit
from .._types import Array
from . import _style as style
from ._style import Labels, Panels
from ._values import readable_names

MAX_GENES = 100
DENSITY_CELLS, HEATMAP_CELLS = 10_000, 1000


def _choose(compared: Comparison, genes: str | Sequence[str] | None, n_default: int, gene_symbols: str | None) -> Array:
    """Return the named genes, or else the most variable core markers, S before G2/M, or else flagged genes."""
    adata = compared.before.adata
    if genes is not None:
        if len(chosen := find_genes(adata, genes, gene_symbols)) > MAX_GENES:
            raise CcremoverError(f"A plot has room for {MAX_GENES} genes, not {len(chosen):,}. Name fewer.")
        return chosen
    flag = next((Fit.read(adata, name).params["flag"] for name in compared.names if is_fit(adata, name)), DEFAULT_FLAG)
    flags = get_mask(adata, flag, "flag") if flag in adata.var.columns else np.zeros(adata.n_vars, bool)
    phases = marker_phases(adata, flag, flags if flags.any() else are_genes(adata), gene_symbols)
    markers = phases != ""
    candidates = np.flatnonzero(markers if markers.sum() >= 4 else flags)
    if not len(candidates):
        raise CcremoverError("There are no flagged genes or core markers to show. Name some genes with `genes=`.")
    chosen = candidates[np.argsort(-compared.before.moments.sd[candidates], kind="stable")[:n_default]]
    return np.asarray(chosen[np.argsort(phases[chosen] != "S", kind="stable")])


def _gather(
    compared: Comparison, genes: str | Sequence[str] | None, n_default: int, gene_symbols: str | None, cells: Array
) -> tuple[list[str], list[str], Array]:
    """Return the panels' titles, the genes' names, and their values as panels x cells x genes."""
    sources, chosen = [compared.before, *compared.after], _choose(compared, genes, n_default, gene_symbols)
    names = readable_names(compared.before.adata, chosen, gene_symbols)
    titles = [style.UNCORRECTED, *map(style.literal, compared.names)]
    return titles, names, np.array([source.matrix.take(chosen, cells) for source in sources])


def densities(
    adata: AnnData,
    genes: str | Sequence[str] | None = None,
    *,
    corrected: str | Sequence[str] = DEFAULT_KEY,
    layer: str | None = None,
    gene_symbols: str | None = None,
    ax: Axes | Panels | None = None,
    show: bool | None = None,
) -> list[Axes] | None:
    """Plot genes' densities before and after, as in the paper's Figure 2, from at most 10,000 random cells.

    Parameters
    ----------
    adata
        A fitted object.
    genes
        The genes to show. By default the six most variable core markers, or flagged genes if there are none.
    corrected
        One or more fits or corrected layers, of any tool.
    layer
        The uncorrected values. By default the layer that was fitted, or else `X`.
    gene_symbols
        A column of `adata.var` with the genes' names.
    ax
        The axes to draw in, one for each gene.
    show
        Whether to show the figure. By default, `scanpy.settings.autoshow` decides.

    Returns
    -------
    The axes, unless the figure is shown.
    """
    compared = Comparison.read(adata, corrected, layer)
    with working("densities"):
        titles, names, values = _gather(compared, genes, 6, gene_symbols, some_cells(adata.n_obs, DENSITY_CELLS))
    axes = style.panels(ax, len(names), (2.6, 2.2), n_columns=3, extra=style.legend_width(titles))
    colors = [style.GREY, *style.distinct_colors(len(titles) - 1)]
    for panel, name, gene in zip(axes, names, values.transpose(2, 0, 1), strict=True):
        # One bandwidth for all curves, so that they differ only by the correction.
        width = (gene[0].std() or 1) * gene.shape[1] ** -0.2 * 0.7
        grid = np.linspace(gene.min() - 3 * width, gene.max() + 3 * width, 200)
        for i, (title, sample) in enumerate(zip(titles, gene, strict=True)):
            curve = stats.norm.pdf(grid[:, None], sample, width).mean(axis=1)
            panel.plot(grid, curve, color=colors[i], linestyle="-" if i else "--", label=title, zorder=2 if i else 3)
        panel.set(title=name, xlabel="expression", ylabel="density", yticks=[], ylim=(0, None))
    style.side_legend(axes[min(2, len(axes) - 1)], list(axes[0].lines)[-len(titles) :])
    return style.finish(axes, show)


def heatmap(
    adata: AnnData,
    genes: Sequence[str] | None = None,
    *,
    groupby: str | None = None,
    corrected: str | Sequence[str] = DEFAULT_KEY,
    layer: str | None = None,
    gene_symbols: str | None = None,
    ax: Panels | None = None,
    show: bool | None = None,
) -> list[Axes] | None:
    """Plot a heat map of markers before and after, as in the paper's Figure 5, for at most 1,000 random cells.

    All panels have the cell order and the scale of the uncorrected values, so blocks that fade are cycle removed.

    Parameters
    ----------
    adata
        A fitted object.
    genes
        The genes to show. By default the 30 most variable core markers, S before G2/M, or flagged genes if there are
        none.
    groupby
        A column of `adata.obs` that groups the cells. Within a group, they are ordered by hierarchical clustering.
    corrected
        One or more fits or corrected layers, of any tool.
    layer
        The uncorrected values. By default the layer that was fitted, or else `X`.
    gene_symbols
        A column of `adata.var` with the genes' names.
    ax
        The axes to draw in: one for the uncorrected values, and one for each correction.
    show
        Whether to show the figure. By default, `scanpy.settings.autoshow` decides.

    Returns
    -------
    The axes, unless the figure is shown.
    """
    compared, cells = Comparison.read(adata, corrected, layer), some_cells(adata.n_obs, HEATMAP_CELLS)
    with working("heat map"):
        titles, names, values = _gather(compared, genes, 30, gene_symbols, cells)
    labels = None if groupby is None else Labels.read(adata, groupby, "groupby")
    z = (values - values.mean(axis=1, keepdims=True)) / np.maximum(values[0].std(axis=0), 1e-30)
    order = hierarchy.leaves_list(hierarchy.linkage(z[0], "ward")) if cells.sum() > 1 else np.zeros(1, int)
    if labels:
        order = order[np.argsort(labels.codes[cells][order], kind="stable")]
    extra = 0.9 + 0.07 * max(map(len, names)) + (style.legend_width(labels.names) if labels else 0)
    axes = style.panels(ax, len(titles), (3.1, max(1 + 0.14 * len(names), 3.3)), n_columns=len(titles), extra=extra)
    for panel, title, scaled in zip(axes, titles, z, strict=True):
        image = panel.imshow(
            scaled[order].T, aspect="auto", cmap="RdBu_r", vmin=-2.5, vmax=2.5, interpolation="nearest"
        )
        panel.set(title=title, xticks=[], yticks=[])
        panel.spines[:].set_visible(False)
        bottom = panel
        if labels:
            bottom = panel.inset_axes((0, -0.045, 1, 0.035), xticks=[], yticks=[], frame_on=False)
            bottom.imshow(labels.colors[labels.codes[cells][order]][None], aspect="auto", interpolation="nearest")
        bottom.set_xlabel(f"{cells.sum():,} cells")
    axes[0].set_yticks(range(len(names)), names, fontsize=8)
    if labels:
        style.side_legend(axes[-1], labels.handles(), labels.title)
    axes[-1].figure.colorbar(image, ax=axes[-1], label="z-score on the uncorrected scale", shrink=0.7, extend="both")
    return style.finish(axes, show)
