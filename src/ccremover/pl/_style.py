"""Colours, panels and showing, shared by all plots."""

from collections.abc import Sequence
from typing import Any, TypeAlias, TypeVar

import matplotlib.pyplot as plt
import numpy as np
import scanpy as sc
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D

from .._errors import CcremoverError
from .._types import Array

T = TypeVar("T")
Panels: TypeAlias = Sequence[Axes] | Array

# Okabe and Ito's palette, which is safe for colour-blind readers.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#000000")
ACCENT, GREY, MISSING = "#D55E00", "#8C8C8C", "#D3D3D3"
UNCORRECTED, NOTHING_REMOVED = "uncorrected", "No component was removed"


def panels(
    ax: Axes | Panels | None, n: int, size: tuple[float, float], *, n_columns: int = 4, extra: float = 0
) -> list[Axes]:
    """Return the user's n axes, or make them in rows, with `extra` inches for a legend."""
    if ax is not None:
        given = list(np.ravel(np.asarray(ax, dtype=object)))
        if len(given) != n:
            raise CcremoverError(f"This plot has {n} panel(s), but `ax` holds {len(given)}. Pass {n}, or leave it out.")
        return given
    n_columns = min(n, n_columns)
    n_rows = -(-n // n_columns)
    figure = plt.figure(figsize=(size[0] * n_columns + extra, size[1] * n_rows), layout="constrained")
    made = [figure.add_subplot(n_rows, n_columns, i + 1) for i in range(n)]
    for axes in made:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(visible=False)
    return made


def scanpy_plots() -> Any:
    """Return scanpy's matplotlib plots, which `sc.pl` no longer is under its V2 preset."""
    return getattr(sc.pl, "legacy", sc.pl)


def finish(result: T, show: bool | None) -> T | None:
    """Show the figure, or else return its axes, as scanpy does."""
    if sc.settings.autoshow if show is None else show:
        plt.show()
        return None
    return result


def say(ax: Axes, text: str) -> None:
    """Fill a panel that has nothing to draw."""
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes)
    ax.set_axis_off()


def distinct_colors(n: int) -> Array:
    """Return n colours for curves, as RGBA."""
    return (
        to_rgba_array(PALETTE[:n]) if n <= len(PALETTE) else np.asarray(plt.get_cmap("viridis")(np.linspace(0, 1, n)))
    )


def titles(corrections: Sequence[str]) -> list[str]:
    """Name the panels of a comparison."""
    return [UNCORRECTED, *map(literal, corrections)]


def literal(text: object) -> str:
    """Keep matplotlib from reading the user's text as mathematics."""
    return str(text).replace("$", r"\$")


def dot(label: str, color: Any, marker: str = "o") -> Line2D:
    """Make a legend entry."""
    return Line2D([], [], linestyle="", marker=marker, color=color, label=label)


def side_legend(ax: Axes, handles: Sequence[Any], title: str | None = None) -> None:
    """Put a legend to the right of a panel, in as many columns as it needs."""
    legend = ax.legend(
        handles=handles,
        labels=["label"] * len(handles),  # matplotlib hides those that begin with an underscore, so they come after.
        title=title,
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        frameon=False,
        ncols=-(-len(handles) // 15),
        fontsize="small",
        handletextpad=0.3,
        columnspacing=0.8,
        labelspacing=0.3,
        alignment="left",
    )
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set_text(handle.get_label())


def legend_width(labels: Sequence[str]) -> float:
    """Estimate the inches that `side_legend` takes."""
    return -(-len(labels) // 15) * (0.55 + 0.075 * max(map(len, labels), default=0))
