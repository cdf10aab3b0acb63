"""Read, copy and write the elements of h5ad and zarr stores, a part at a time."""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import anndata as ad
import h5py
import numpy as np
import zarr
from scipy import sparse

from .._errors import FileError
from .._linalg.matrix import row_slices
from .._runtime.memory import available_memory
from .staging import is_zarr

SUFFIXES = (".h5ad", ".zarr")
SPARSE = ("csr_matrix", "csc_matrix")
# A matrix is loaded if it takes less than this share of the free memory, since a fit reads it many times.
LOAD_SHARE = 0.25


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """Open an AnnData store to read."""
    if not path.exists():
        raise FileError(f"There is no file {path}. Check the path.")
    if not (is_zarr(path) if path.is_dir() else h5py.is_hdf5(path)):
        raise FileError(f"{path} is neither an h5ad file nor a zarr store. Convert it with AnnData's `write_h5ad`.")
    store = zarr.open_group(path, mode="r") if path.is_dir() else h5py.File(path, "r")
    try:
        if "obs" not in store or "var" not in store:
            raise FileError(f"{path} has no obs and var, so it is not an AnnData. Convert it with `write_h5ad`.")
        yield store
    finally:
        if isinstance(store, h5py.File):
            store.close()


def _encoding(element: Any) -> str:
    return str(element.attrs.get("encoding-type", ""))


def _is_numeric(element: Any) -> bool:
    return isinstance(element, h5py.Dataset | zarr.Array) and element.dtype.kind in "fiub" and bool(element.shape)


def open_matrix(element: Any, *, load: bool) -> Any:
    """Return a matrix on disk or, if `load` and it fits easily, in memory."""
    is_sparse = _encoding(element) in SPARSE
    if not (is_sparse or _is_numeric(element)):
        return ad.io.read_elem(element)
    parts = [element["data"], element["indices"]] if is_sparse else [element]
    # zarr reads a missing chunk as zeros, which stored sparse values never all are.
    if is_sparse and isinstance(parts[0], zarr.Array) and any(map(_lacks_chunks, parts)):
        raise FileError(f"The zarr store is cut off: chunks of {element.name} are missing. Copy or write it again.")
    if load and sum(part.size * part.dtype.itemsize for part in parts) < LOAD_SHARE * available_memory():
        return ad.io.read_elem(element) if is_sparse else element[...]
    return ad.io.sparse_dataset(element) if is_sparse else element


def _lacks_chunks(array: Any) -> bool:
    # A last chunk may rightly be absent if it holds a lone 0.
    return bool(array.nchunks_initialized < -(-(array.size - 1) // array.chunks[0]))


def _create_array(parent: Any, name: str, shape: tuple[int, ...], dtype: Any, like: Any = None) -> Any:
    chunks = (_parts(shape)[0].stop, *shape[1:]) if np.prod(shape) else None
    if isinstance(parent, zarr.Group):
        array = parent.create_array(name, shape=shape, dtype=dtype, chunks=chunks or "auto")
    elif isinstance(like, h5py.Dataset) and like.compression in {"gzip", "lzf"} and chunks:
        array = parent.create_dataset(name, shape, dtype, chunks=like.chunks, compression=like.compression)
    else:
        array = parent.create_dataset(name, shape, dtype)
    array.attrs.update({"encoding-type": "array", "encoding-version": "0.2.0"})
    return array


def _parts(shape: tuple[int, ...]) -> list[slice]:
    if len(shape) > 1:
        return row_slices(shape[0], int(np.prod(shape[1:])))
    return [slice(start, min(start + 2**21, shape[0])) for start in range(0, shape[0], 2**21)]


def copy_children(source: Any, target: Any, skip: Collection[str], check: Callable[[], None]) -> None:
    """Copy a group's elements, except those at the paths in `skip`, without loading any large array whole."""
    for name in source:
        check()
        element = source[name]
        if element.name.strip("/") in skip:
            continue
        if _is_numeric(element):
            array = _create_array(target, name, element.shape, element.dtype, like=element)
            for part in _parts(element.shape):
                array[part] = element[part]
                check()
        elif _encoding(element) in {*SPARSE, "dict", "raw"} or (not _encoding(element) and hasattr(element, "keys")):
            group = subgroup(target, name)
            group.attrs.update({key: np.asarray(value).tolist() for key, value in element.attrs.items()})
            copy_children(element, group, skip, check)
        else:
            ad.io.write_elem(target, name, ad.io.read_elem(element))


def subgroup(parent: Any, name: str) -> Any:
    """Return a mapping such as `layers`, made if absent."""
    if name not in parent:
        ad.io.write_elem(parent, name, {})
    return parent[name]


def write_rows(parent: Any, name: str, shape: tuple[int, int], blocks: Iterable[Any]) -> None:
    """Write a matrix from its dense or CSR row blocks."""
    start = 0
    for block in blocks:
        if not sparse.issparse(block):
            array = parent[name] if start else _create_array(parent, name, shape, block.dtype)
            array[start : start + len(block)] = block
        elif start:
            ad.io.sparse_dataset(parent[name]).append(block)
        else:
            ad.io.write_elem(parent, name, block, dataset_kwargs={"indptr_dtype": np.int64, "chunks": (2**19,)})
        start += block.shape[0]
