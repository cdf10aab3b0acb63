"""Scatter plots of cells."""

from collections.abc import Sequence

import numpy as np
import scanpy as sc
from anndata import AnnData
from matplotlib.axes import Axes

from .._errors import CcremoverError, MissingError, listing
from .._front import access, embeddings
from .._front.comparison import Comparison, correction_names
from .._front.options import check_choice, check_integer
from .._front.selection import some_cells
from .._front.settings import working
from .._front.slots import DEFAULT_KEY, Fit
from .._types import Array
from . import _style as style
from ._look import Look
from ._style import Panels

MAX_EMBEDDED = 10_000


def scores(
    adata: AnnData,
    color: str | None = None,
    *,
    key: str = DEFAULT_KEY,
    components: tuple[int, int] = (1, 2),
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot the cells in the plane of two removed components, where a cycle shows as a ring or a fan.

    If only one was removed, the cells are spread at random over the other axis.

    Parameters
    ----------
    adata
        A fitted object.
    color
        A column of `adata.obs`. Categories take their colours from `uns[color + "_colors"]`, if it is there.
    key
        The fit's `key_added`.
    components
        Which two of the removed components, from 1.
    ax
        The axes to draw in.
    show
        Whether to show the figure. By default, `scanpy.settings.autoshow` decides.

    Returns
    -------
    The axes, unless the figure is shown.
    """
    fit, look = Fit.read(adata, key), Look.read(adata, color)
    if np.shape(components) != (2,):
        raise CcremoverError(f"`components` must be two numbers, such as (1, 2), not {components!r}.")
    x, y = (check_integer("components", c, 1, max(len(fit.names), 2)) - 1 for c in components)
    (panel,) = style.panels(ax, 1, (3.9, 3.6), extra=look.width)
    if not fit.names:
        style.say(panel, style.NOTHING_REMOVED)
        return style.finish(panel, show)
    if len(fit.names) == 1:
        xy = np.column_stack([fit.scores, np.random.default_rng(0).random(adata.n_obs)])
        panel.set(xlabel=f"{fit.names[0]} score", ylabel="random spread", yticks=[])
    else:
        xy = fit.scores[:, [x, y]]
        panel.set(xlabel=f"{fit.names[x]} score", ylabel=f"{fit.names[y]} score")
    look.draw(panel, xy, np.ones(adata.n_obs, bool))
    panel.locator_params(axis="x", nbins=5)
    look.explain(panel)
    return style.finish(panel, show)


def embedding(
    adata: AnnData,
    color: str | None = None,
    *,
    shape: str | None = None,
    basis: str | Sequence[str] = "pca",
    corrected: str | Sequence[str] = DEFAULT_KEY,
    layer: str | None = None,
    ax: Panels | None = None,
    show: bool | None = None,
) -> list[Axes] | None:
    """Plot an embedding of the cells before and after the correction, as in the paper's Figure 1.

    Parameters
    ----------
    adata
        A fitted object. It is not changed.
    color
        A column of `adata.obs`. Categories take their colours from `uns[color + "_colors"]`, if it is there.
    shape
        A column of `adata.obs` to show by marker shape.
    basis
        `"pca"` or `"umap"`, computed here for each panel on at most 10,000 random cells, and on the highly variable
        genes or else the 2,000 of most variance. Or a key of `adata.obsm` for each panel, to show your own embeddings
        of all cells.
    corrected
        One or more fits or corrected layers, of any tool.
    layer
        The uncorrected values. By default the layer that was fitted, or else `X`.
    ax
        The axes to draw in: one for the uncorrected values, and one for each correction.
    show
        Whether to show the figure. By default, `scanpy.settings.autoshow` decides.

    Returns
    -------
    The axes, unless the figure is shown.
    """
    access.check_adata(adata)
    look, titles = (
        Look.read(adata, color, shape),
        [style.UNCORRECTED, *map(style.literal, correction_names(corrected))],
    )
    if isinstance(basis, str):
        check_choice("basis", basis, ("pca", "umap"))
        cells = some_cells(adata.n_obs, MAX_EMBEDDED)
        with working("embedding"):
            compared = Comparison.read(adata, corrected, layer)
            sources, genes = [compared.before, *compared.after], embeddings.variable_genes(compared.before)
            points = [_embed(source.matrix.take(genes, cells, np.float32), basis) for source in sources]
        prefixes = ["PC" if basis == "pca" else "UMAP"] * len(titles)
    elif len(basis) == len(titles) and all(name in adata.obsm for name in basis):
        cells, points = np.ones(adata.n_obs, bool), [np.asarray(adata.obsm[name])[:, :2] for name in basis]
        prefixes = [style.literal(f"{name.removeprefix('X_')} ") for name in basis]
    else:
        raise MissingError(f"`basis` must name {len(titles)} keys of adata.obsm. The keys are: {listing(adata.obsm)}.")
    axes = style.panels(ax, len(titles), (3.2, 3.3), n_columns=5, extra=look.width)
    for panel, title, xy, prefix in zip(axes, titles, points, prefixes, strict=True):
        look.draw(panel, xy, cells)
        panel.set(title=title, xlabel=f"{prefix}1", ylabel=f"{prefix}2", xticks=[], yticks=[])
    look.explain(axes[-1])
    return style.finish(axes, show)


def _embed(values: Array, basis: str) -> Array:
    coordinates = embeddings.components(values, 2 if basis == "pca" else 30)
    if basis == "pca":
        return coordinates
    work = AnnData(coordinates.astype(np.float32))
    sc.pp.neighbors(work)
    sc.tl.umap(work)
    return np.asarray(work.obsm["X_umap"])
