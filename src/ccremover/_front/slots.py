"""The stored format: write a fit, and read it back. docs/slots.md describes it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._errors import CcremoverError, MissingError, listing
from .._linalg.corrected import CorrectedMatrix
from .._linalg.matrix import Matrix
from .._linalg.moments import Moments
from .._methods.result import Result
from .._types import Array
from . import fingerprint
from .access import check_adata, describe, finite_moments, get_matrix, layer_names
from .options import check_key

FORMAT_VERSION = 1
DEFAULT_KEY = "ccremover"


def is_fit(adata: AnnData, key: str) -> bool:
    """Tell whether `uns[key]` is one of our fits."""
    record = adata.uns.get(key)
    return isinstance(record, Mapping) and "format_version" in record and "stats" in record


def check_output(adata: AnnData, key: str, layer: str | None, *, ours: bool) -> None:
    """Refuse a key under which we would overwrite the input, or something that is not an earlier result of ours."""
    check_key("key_added", key)
    if key == layer:
        raise CcremoverError(f"`key_added={key!r}` would overwrite the input layer. Choose another `key_added`.")
    taken = [f"{slot}[{key!r}]" for slot in ("layers", "obsm", "varm", "uns") if key in getattr(adata, slot)]
    if taken and not ours:
        raise CcremoverError(
            f"`key_added={key!r}` would overwrite {' and '.join(taken)}, which this function did not write. "
            "Choose another `key_added`, or delete what is there."
        )


def write(adata: AnnData, key: str, result: Result, moments: Moments, params: dict[str, Any], corrected: Any) -> None:
    """Replace all our slots."""
    record = {
        "stats": pd.DataFrame(result.stats),
        "params": {name: value for name, value in params.items() if value is not None},
        "converged": result.converged,
        "format_version": FORMAT_VERSION,
        "score_names": ",".join(result.names),
        "fingerprint": fingerprint.take(moments, result.scores, result.loadings),
    }
    adata.obsm[key], adata.varm[key], adata.uns[key] = result.scores, result.loadings, record
    if corrected is not None:
        adata.layers[key] = corrected
    elif key in adata.layers:
        del adata.layers[key]


def _scalar(value: Any) -> Any:
    return np.asarray(value).item()  # A lazily read file gives arrays for scalars.


@dataclass(frozen=True)
class Fit:
    """A stored fit, cut to the cells and genes that the object has now."""

    key: str
    scores: Array
    loadings: Array
    names: list[str]
    params: dict[str, Any]
    record: Mapping[str, Any]

    @classmethod
    def read(cls, adata: AnnData, key: str) -> "Fit":
        """Read the slots."""
        check_adata(adata)
        if not (is_fit(adata, key) and key in adata.obsm and key in adata.varm):
            raise MissingError(
                f"There is no whole fit under {key!r} in uns, obsm and varm. Run `ccr.pp.remove_cell_cycle` first, or "
                "pass its `key_added`. The fits present are: "
                f"{listing(k for k in adata.uns if k != key and is_fit(adata, k))}."
            )
        record = adata.uns[key]
        if (version := _scalar(record["format_version"])) > FORMAT_VERSION:
            raise CcremoverError(f"The fit {key!r} is in format {version}, from a later release. Upgrade ccremover.")
        names = [name for name in _scalar(record["score_names"]).split(",") if name]
        params = {name: _scalar(value) for name, value in record["params"].items()}
        return cls(key, np.asarray(adata.obsm[key]), np.asarray(adata.varm[key]), names, params, record)

    @property
    def stats(self) -> pd.DataFrame:
        """The table of tested components."""
        table = self.record["stats"]
        return table if isinstance(table, pd.DataFrame) else table.to_memory()

    @property
    def layer(self) -> str | None:
        """The layer that was fitted."""
        return self.params.get("layer")

    def checked_input(self, adata: AnnData) -> tuple[Matrix, Moments]:
        """Return the fitted matrix, after one pass to see that it is still what was fitted."""
        matrix = get_matrix(adata, self.layer)
        moments = finite_moments(adata, matrix, self.layer)
        if not fingerprint.matches(self.record["fingerprint"], moments, self.scores, self.loadings):
            raise CcremoverError(
                f"{describe(self.layer)} was changed after the fit {self.key!r} (scaled or normalised again, say), so "
                "the stored factors no longer apply to it. Run `ccr.pp.remove_cell_cycle` again. To change X later "
                "on, keep the log-normalised values in a layer and fit with `layer=`."
            )
        return matrix, moments


def input_layer(adata: AnnData, names: list[str], layer: str | None) -> str | None:
    """Return the layer to compare with: the one named, or else the input of the first correction that is ours."""
    for record in (adata.uns.get(name) for name in names):
        if layer is None and isinstance(record, Mapping) and "params" in record:
            return str(_scalar(record["params"]["layer"])) if "layer" in record["params"] else None
    return layer


def corrected_matrix(adata: AnnData, name: str, *, check_input: bool) -> Matrix:
    """Return a corrected layer of any tool, or the values of one of our fits from its factors."""
    is_layer = name in layer_names(adata)
    if is_fit(adata, name) and (check_input or not is_layer):
        fit = Fit.read(adata, name)
        matrix, _ = fit.checked_input(adata)
        if not is_layer:
            return CorrectedMatrix(matrix, fit.scores, fit.loadings)
    if not is_layer:
        raise MissingError(
            f"There is no layer or fit {name!r}. Run `ccr.pp.remove_cell_cycle` first, or name a corrected layer. "
            f"The layers are: {listing(layer_names(adata), 50)}."
        )
    return get_matrix(adata, name)


def correction_names(corrected: Any) -> list[str]:
    """Accept one name or several."""
    names = [corrected] if isinstance(corrected, str) else list(corrected)
    if not names or not all(isinstance(name, str) for name in names):
        raise CcremoverError("`corrected` must be the name of a layer or a fit, or a list of such names.")
    return list(dict.fromkeys(names))
