"""The front of scLVM."""

from collections.abc import Mapping

import numpy as np
from anndata import AnnData

from .._errors import CcremoverError
from .._front import access, slots
from .._front.options import check_integer, check_key
from .._front.settings import working
from .._linalg.centered import Centered
from .._linalg.corrected import corrected_array, require_room
from .._methods.sclvm import fit
from ..annotation._mark import DEFAULT_FLAG, flags_or_default

MAX_FACTORS = 100


def sclvm(
    adata: AnnData,
    n_factors: int = 1,
    *,
    flag: str = DEFAULT_FLAG,
    layer: str | None = None,
    key_added: str = "sclvm",
    copy: bool = False,
) -> AnnData | None:
    """Remove the leading factors of the flagged genes, as scLVM does (Buettner et al. 2015).

    This is a reimplementation for comparison. It leaves out the technical noise that scLVM estimates from
    spike-ins. It removes the leading factors whatever they are, cell type included.

    Parameters
    ----------
    adata
        Cells by genes, log-normalised.
    n_factors
        The paper's K, up to 100. Choose it at the elbow of the scree values.
    flag
        The boolean column of `adata.var` with the cell-cycle genes. The bundled ones are used if the default is absent.
    layer
        The layer to correct, instead of `X`.
    key_added
        The name of the slots to write.
    copy
        Return a corrected copy instead of writing to `adata`.

    Returns
    -------
    `None`, or the copy. Writes:

    `layers[key_added]`
        The values less each gene's best linear unbiased prediction from the factors.
    `obsm[key_added]`
        The orthonormal factors.
    `uns[key_added]`
        `scree`, the share of the flagged genes' variance on each of the first 10 or more factors, and `params`.

    Examples
    --------
    >>> import ccremover as ccr
    >>> adata = ccr.datasets.simulate_paper()
    >>> ccr.baselines.sclvm(adata, n_factors=3)
    >>> int((adata.uns["sclvm"]["scree"] > 0.05).sum())
    3
    """
    access.check_writable(adata, copy=copy)
    matrix = access.get_matrix(adata, layer)
    check_key("key_added", key_added)
    earlier = adata.uns.get(key_added)
    slots.check_output(adata, key_added, layer, ours=isinstance(earlier, Mapping) and "scree" in earlier)
    n_factors = check_integer("n_factors", n_factors, 1, MAX_FACTORS)
    require_room(matrix, "The dense corrected layer", "Compare on a subset of the cells.")
    flags, _ = flags_or_default(adata, flag)
    with working("scLVM"):
        moments = access.finite_moments(adata, matrix, layer)
        flags = flags & (moments.norm > 0)
        if n_factors > min(flags.sum(), adata.n_obs - 2):
            raise CcremoverError(
                f"{n_factors} factor(s) cannot be fitted to {adata.n_obs:,} cells and {flags.sum():,} flagged genes "
                "that vary. Lower `n_factors`, or flag more genes."
            )
        latent = fit(Centered.of(matrix, moments), moments, flags, n_factors, np.random.default_rng(0))
        corrected = corrected_array(matrix, latent.factors, latent.loadings)
    adata = access.destination(adata, copy=copy)
    adata.layers[key_added], adata.obsm[key_added] = corrected, latent.factors
    params = {"n_factors": n_factors, "flag": flag} | ({} if layer is None else {"layer": layer})
    adata.uns[key_added] = {"scree": latent.scree, "params": params}
    return adata if copy else None
