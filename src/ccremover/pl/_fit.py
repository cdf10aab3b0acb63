"""Plots of the test and of the loadings."""

import numpy as np
from anndata import AnnData
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._front.access import get_mask
from .._front.options import check_integer
from .._front.slots import DEFAULT_KEY, Fit
from .._types import Array
from ._style import ACCENT, GREY, NOTHING_REMOVED, Panels, distinct_colors, finish, panels, say, side_legend
from ._values import readable_names

MAX_NAMED = 20


def components(
    adata: AnnData, *, key: str = DEFAULT_KEY, ax: Panels | None = None, show: bool | None = None
) -> list[Axes] | None:
    """Plot delta and t of each component and round, with the cutoff and the removed components marked.

    Parameters
    ----------
    adata
        A fitted object.
    key
        The fit's `key_added`.
    ax
        Two axes to draw in.
    show
        Whether to show the figure. By default, `scanpy.settings.autoshow` decides.

    Returns
    -------
    The two axes, unless the figure is shown.
    """
    fit = Fit.read(adata, key)
    rounds, cutoff = fit.stats.groupby("iteration"), fit.params["cutoff"]
    axes = panels(ax, 2, (3.6, 3.1), extra=1.3)
    for panel, column in zip(axes, ("delta", "t"), strict=True):
        handles: list[Artist] = []
        for (number, rows), color in zip(rounds, distinct_colors(rounds.ngroups), strict=True):
            handles += panel.plot(
                rows["component"], rows[column], ".-", color=color, linewidth=0.8, label=f"round {number}"
            )
        gone = fit.stats[fit.stats["removed"]]
        rings = panel.scatter(
            gone["component"], gone[column], s=90, facecolors="none", edgecolors="black", label="removed"
        )
        line = panel.axhline(
            cutoff if column == "t" else 0,
            color=GREY,
            linestyle="--" if column == "t" else "-",
            linewidth=0.8,
            zorder=0,
        )
        line.set_label(f"cutoff {cutoff:g}")
        handles += [rings, line] if len(gone) else [line]
        panel.set(xlabel="component", ylabel=column)
        panel.margins(0.06, 0.08)
        panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    side_legend(axes[1], handles)
    return finish(axes, show)


def loadings(
    adata: AnnData,
    component: int = 1,
    *,
    key: str = DEFAULT_KEY,
    n_genes: int = 12,
    gene_symbols: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot a removed component's loadings, flagged against control genes, and name the genes that load most.

    Parameters
    ----------
    adata
        A fitted object.
    component
        Which of the removed components, from 1.
    key
        The fit's `key_added`.
    n_genes
        How many genes to name, up to 20.
    gene_symbols
        A column of `adata.var` with the names to show.
    ax
        The axes to draw in.
    show
        Whether to show the figure. By default, `scanpy.settings.autoshow` decides.

    Returns
    -------
    The axes, unless the figure is shown.
    """
    fit, n_genes = Fit.read(adata, key), check_integer("n_genes", n_genes, 0, MAX_NAMED)
    column = check_integer("component", component, 1, max(len(fit.names), 1)) - 1
    flagged = get_mask(adata, fit.params["flag"], "flag")
    top = np.argsort(-np.abs(fit.loadings[:, column]))[:n_genes] if fit.names else np.zeros(0, int)
    names = dict(zip(top, readable_names(adata, top, gene_symbols), strict=True))
    (panel,) = panels(ax, 1, (4.6, 4.2))
    if not fit.names:
        say(panel, NOTHING_REMOVED)
        return finish(panel, show)
    values = fit.loadings[:, column]
    x = flagged + np.random.default_rng(0).uniform(-0.35, 0.35, len(values))
    for genes, color in ((~flagged, GREY), (flagged, ACCENT)):
        panel.scatter(x[genes], values[genes], s=6, color=color, alpha=0.6, linewidths=0, rasterized=True)
    panel.axhline(0, xmax=0.65, color="black", linewidth=0.6)
    panel.set_xticks([0, 1], [f"control\n({(~flagged).sum():,})", f"flagged\n({flagged.sum():,})"])
    panel.set(xlim=(-0.5, 2.6), ylabel=f"loading on {fit.names[column]}")
    top = top[np.argsort(values[top])]
    low, high = panel.get_ylim()
    for gene, y in zip(top, _spread(values[top], low, high), strict=True):
        panel.annotate(
            names[gene],
            (x[gene], values[gene]),
            (1.6, y),
            va="center",
            fontsize=8,
            color=ACCENT if flagged[gene] else "black",
            arrowprops={"arrowstyle": "-", "color": GREY, "linewidth": 0.4, "relpos": (0, 0.5), "shrinkB": 1},
        )
    return finish(panel, show)


def _spread(heights: Array, low: float, high: float) -> Array:
    """Move ascending label heights apart, within the axes."""
    gap = (high - low) / (MAX_NAMED + 2)
    steps = gap * np.arange(len(heights))
    return np.asarray(np.minimum(np.maximum.accumulate(heights - steps), high - gap * len(heights)) + steps)
