"""`ccremover run`."""

import errno
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import anndata as ad
import numpy as np
from anndata import AnnData

from .. import annotation, pp
from .._errors import CcremoverError, FileError
from .._front import access
from .._front.flags import DEFAULT_FLAG
from .._front.options import check_key
from .._front.settings import working
from .._front.slots import DEFAULT_KEY, Fit
from .._linalg.blocks import Csr
from .._linalg.corrected import corrected_blocks
from .._linalg.matrix import LocalMatrix
from .._methods.scales import looks_unlogged
from .._runtime.progress import watching
from . import stores
from .report import print_fit
from .sinks import Sink, created
from .staging import check_target, staged

ANNOTATION_OPTIONS = ("gene_set", "species", "gene_symbols")


def run(source: Path, output: Path, *, stats: Path | None = None, force: bool = False, **options: Any) -> None:
    """Correct a file. Both outputs appear only once both are whole."""
    if output.suffix not in stores.SUFFIXES:
        raise FileError(f"The output {output} must end in .h5ad or .zarr.")
    targets = [output] if stats is None else [output, stats]
    for target in targets:
        check_target(target, source, force=force)
    if stats is not None and stats.resolve().is_relative_to(output.resolve()):
        raise FileError(f"The table {stats} would overwrite the output. Choose another name for it.")
    try:
        with stores.opened(source) as store, staged(targets, source, force=force) as paths:
            with created(paths[0], output.suffix) as sink, watching(lambda _: sink.check()):
                fit = _correct(store, sink, **options)
            if stats is not None:
                fit.stats.to_csv(paths[1], index=False)
    except (CcremoverError, MemoryError):
        raise
    except Exception as error:  # A damaged file can fail anywhere in HDF5, zarr, a codec or anndata.
        if _out_of_room(error):
            raise FileError(
                f"There is no room for {output}. Free some disk space, or pass --no-write-layer."
            ) from error
        raise FileError(
            f"{source} could not be read, or {output} written ({type(error).__name__}: {error}). Check that the input "
            "is whole and not cut off, and that the output's folder is writable."
        ) from error
    print_fit(fit)
    print(f"Wrote {' and '.join(map(str, targets))}.")


def _out_of_room(error: BaseException | None) -> bool:
    """Look down the chain of errors, as h5py wraps the system's."""
    full = getattr(error, "errno", None) in {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}
    return error is not None and (full or _out_of_room(error.__cause__ or error.__context__))


def _correct(store: Any, sink: Sink, *, normalize: bool = False, write_layer: bool = True, **options: Any) -> Fit:
    result, key, progress = sink.root, options.get("key_added", DEFAULT_KEY), options.get("progress")
    check_key("key_added", key)
    adata = _read(store, options.get("layer"), key, load=not normalize)
    if about_genes := {name: options.pop(name) for name in ANNOTATION_OPTIONS if name in options}:
        annotation.mark_cell_cycle_genes(adata, key_added=options.get("flag", DEFAULT_FLAG), **about_genes)
    ours = {"var", "uns", *(f"{slot}/{key}" for slot in ("layers", "obsm", "varm"))}
    if normalize:
        name, layers = f"{key}_lognorm", stores.subgroup(result, "layers")
        with working("normalising", progress):
            stores.write_rows(layers, name, adata.shape, _log_normalized(adata, options.get("layer")))
        adata.layers[name], options["layer"] = stores.open_matrix(layers[name], load=True), name
        ours.add(f"layers/{name}")

    pp.remove_cell_cycle(adata, write_layer=False, **options)
    fit = Fit.read(adata, key)
    with working("writing", progress):
        stores.copy_children(store, result, ours, sink.check)
        ad.io.write_elem(result, "var", adata.var)
        ad.io.write_elem(result, "uns", dict(adata.uns))
        ad.io.write_elem(stores.subgroup(result, "obsm"), key, fit.scores)
        ad.io.write_elem(stores.subgroup(result, "varm"), key, fit.loadings)
        if write_layer:
            blocks = corrected_blocks(_local(adata, fit.layer), fit.scores, fit.loadings)
            stores.write_rows(stores.subgroup(result, "layers"), key, adata.shape, blocks)
    return fit


def _read(store: Any, layer: str | None, key: str, *, load: bool) -> AnnData:
    """Read what a fit needs, and enough of the rest for it to see what it would overwrite."""
    parts = {name: ad.io.read_elem(store[name]) for name in ("obs", "var", "uns") if name in store}
    for slot in ("obsm", "varm"):
        if slot in store and key in store[slot]:
            parts[slot] = {key: ad.io.read_elem(store[slot][key])}
    if "layers" in store:
        parts["layers"] = {n: stores.open_matrix(store["layers"][n], load=load and n == layer) for n in store["layers"]}
    if "X" in store and layer is None:
        parts["X"] = stores.open_matrix(store["X"], load=load)
    return AnnData(**parts)


def _local(adata: AnnData, layer: str | None) -> LocalMatrix:
    matrix = access.get_matrix(adata, layer)
    assert isinstance(matrix, LocalMatrix)
    return matrix


def _log_normalized(adata: AnnData, layer: str | None) -> Iterator[Any]:
    """Yield the row blocks of `log1p(counts / total * median total)`, as scanpy's defaults give it."""
    matrix = _local(adata, layer)
    moments = access.finite_moments(adata, matrix, layer)
    if moments.high == 0 or not looks_unlogged(moments):
        raise CcremoverError(
            f"{access.describe(layer)} runs from {moments.low:.3g} to {moments.high:.3g} and does not look like raw "
            "counts. Leave out --normalize, or name the counts with --layer."
        )
    totals = moments.rows["sum"]
    factors = (np.median(totals[totals > 0]) / np.where(totals > 0, totals, 1)).astype(matrix.dtype)
    for rows in matrix.slices:
        block = matrix.block(rows)
        if isinstance(block, Csr):
            counts = block.to_scipy()
            counts.data = np.log1p(counts.data * np.repeat(factors[rows], np.diff(counts.indptr)))
            yield counts
        else:
            yield np.log1p(block * factors[rows, None])
