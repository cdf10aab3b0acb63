"""How cells are drawn in a scatter plot."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import Colormap, Normalize

from .._errors import CcremoverError
from .._front import access
from .._types import Array
from . import _style as style
from ._style import Labels

MARKERS = "o^sDvPX*"


@dataclass(frozen=True)
class Look:
    """How cells are drawn: a colour and a marker each, and the key to them."""

    colors: Array
    shapes: Array
    handles: list[Any]
    scale: ScalarMappable | None
    title: str | None

    @classmethod
    def on_scale(
        cls, numbers: Array, title: str, colors: str | Colormap = "viridis", limits: tuple[float, float] | None = None
    ) -> "Look":
        """Colour by a number."""
        scale = ScalarMappable(Normalize(*limits or ()), colors)
        scale.set_cmap(scale.get_cmap().with_extremes(bad=style.MISSING))
        return cls(scale.to_rgba(np.ma.masked_invalid(numbers)), np.zeros(len(numbers), int), [], scale, title)

    @classmethod
    def read(cls, adata: AnnData, color: str | None, shape: str | None = None) -> "Look":
        """Colour and shape by columns of `obs`."""
        look = cls(np.tile(style.distinct_colors(1), (adata.n_obs, 1)), np.zeros(adata.n_obs, int), [], None, None)
        if color is not None:
            values = access.get_column(adata, "obs", color, "color")
            if values.dtype.kind in "fiu":
                look = cls.on_scale(values.to_numpy(float, na_value=np.nan), style.literal(color))
            else:
                labels = Labels.read(adata, color, "color")
                look = replace(look, colors=labels.colors[labels.codes], handles=labels.handles(), title=labels.title)
        if shape is None:
            return look
        labels = Labels.read(adata, shape, "shape")
        if len(labels.names) >= len(MARKERS):
            raise CcremoverError(f"`shape` can show {len(MARKERS) - 1} groups, not {len(labels.names)}. Use `color`.")
        keys = [style.dot(f"{labels.title} {n}", style.GREY, m) for n, m in zip(labels.names, MARKERS, strict=False)]
        return replace(look, shapes=labels.codes, handles=look.handles + keys)

    @property
    def width(self) -> float:
        """The inches that the key takes."""
        return style.legend_width([handle.get_label() for handle in self.handles]) + (0.9 if self.scale else 0)

    def draw(self, ax: Axes, xy: Array, cells: Array, crowd: int | None = None) -> None:
        """Draw the cells of a mask in random order, so that no group hides another, at a size that suits a `crowd`."""
        order = np.random.default_rng(0).permutation(len(xy))
        xy, colors, shapes = xy[order], self.colors[cells][order], self.shapes[cells][order]
        size = float(np.clip(12_000 / (crowd or len(xy)), 0.6, 36))
        for code in np.unique(shapes):
            these = shapes == code
            ax.scatter(
                xy[these, 0],
                xy[these, 1],
                c=colors[these],
                marker=MARKERS[code],
                s=size,
                linewidths=0,
                rasterized=len(xy) > 2000,
            )

    def explain(self, ax: Axes) -> Colorbar | None:
        """Add the legend and the colour bar."""
        if self.handles:
            style.side_legend(ax, self.handles, None if self.scale else self.title)
        return ax.figure.colorbar(self.scale, ax=ax, label=self.title, shrink=0.8) if self.scale else None
