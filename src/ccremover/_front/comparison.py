"""The values from before and after one or more corrections, for `evaluate` and the plots."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from anndata import AnnData

from .._errors import CcremoverError, MissingError, listing
from .._linalg.corrected import CorrectedMatrix
from .._linalg.matrix import Matrix
from .._types import Array
from . import access
from .inputs import Values
from .slots import Fit, is_fit, scalar
from .validity import applies, require_fitted


@dataclass(frozen=True)
class Comparison:
    """The uncorrected values, and the names of corrected layers or of fits."""

    before: Values
    names: list[str]
    layer_was_named: bool

    @classmethod
    def read(
        cls, adata: AnnData, corrected: str | Sequence[str], layer: str | None, groups: Array | None = None
    ) -> "Comparison":
        """Compare with the layer named, or else with the input of the first correction that is ours."""
        access.check_adata(adata)
        names, source = correction_names(corrected), layer
        records = (adata.uns.get(name) for name in names)
        params: Mapping[str, object] = next(
            (r["params"] for r in records if isinstance(r, Mapping) and "params" in r), {}
        )
        if layer is None and "layer" in params:
            source = str(scalar(params["layer"]))
        return cls(Values.read(adata, source, groups), names, layer is not None)

    @cached_property
    def after(self) -> list[Values]:
        """Each corrected layer of any tool, or the values of one of our fits from its factors."""
        return [Values(self.before.adata, name, self._matrix(name), self.before.groups) for name in self.names]

    def _matrix(self, name: str) -> Matrix:
        adata = self.before.adata
        is_layer = name in access.layer_names(adata)
        if is_fit(adata, name) and not (is_layer and self.layer_was_named):
            fit, source = Fit.read(adata, name), self.before
            # A second correction has the first one's layer for its input.
            if fit.layer != source.layer and (fit.layer in self.names or not applies(fit, source)):
                source = Values.read(adata, fit.layer)
            require_fitted(fit, source, takes_layer=True)
            if not is_layer:
                return CorrectedMatrix(source.matrix, fit.scores, fit.loadings)
        if not is_layer:
            raise MissingError(
                f"There is no layer or fit {name!r}. Run `ccr.pp.remove_cell_cycle` first, or name a corrected layer. "
                f"The layers are: {listing(access.layer_names(adata), 50)}."
            )
        return access.get_matrix(adata, name)


def correction_names(corrected: str | Sequence[str]) -> list[str]:
    """Accept one name or several."""
    names = [corrected] if isinstance(corrected, str) else list(corrected)
    if not names or not all(isinstance(name, str) for name in names):
        raise CcremoverError("`corrected` must be the name of a layer or a fit, or a list of such names.")
    return list(dict.fromkeys(names))
