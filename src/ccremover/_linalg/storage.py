"""Choose the matrix class for an array."""

import sys
from typing import Any

import h5py
import numpy as np
import zarr
from anndata.abc import CSCDataset, CSRDataset
from scipy import sparse

from .._errors import FileError, UnsupportedError
from .._runtime.memory import require_memory
from .matrix import LocalMatrix, Matrix

_CSC_REMEDY = "CSC cannot be read by rows from disk: save the matrix as CSR (`adata.X = adata.X.tocsr()`)."


def is_dask(x: object) -> bool:
    """Tell a Dask array, without importing Dask."""
    return "dask.array" in sys.modules and isinstance(x, sys.modules["dask.array"].Array)


def as_matrix(x: Any) -> Matrix:
    """Wrap any supported array. It is never written to."""
    if isinstance(x, np.ma.MaskedArray):
        raise UnsupportedError("The matrix is a masked array. Give the masked entries a value with `.filled(0)`.")
    stored = x.group if isinstance(x, CSRDataset | CSCDataset) else x
    if isinstance(stored, h5py.HLObject) and not stored.id.valid:
        raise FileError("The matrix lies in an HDF5 file that has been closed. Open the file and read it anew.")
    if is_dask(x):
        return _from_dask(x)
    if isinstance(x, CSCDataset):
        data = x.group["data"]
        require_memory(2 * data.shape[0] * (data.dtype.itemsize + 4), "Loading the CSC matrix", _CSC_REMEDY)
        return LocalMatrix(x.to_memory())
    if isinstance(x, CSRDataset):
        return LocalMatrix(x, n_stored=x.group["data"].shape[0])
    if isinstance(x, np.ndarray | h5py.Dataset | zarr.Array) or sparse.issparse(x):
        return LocalMatrix(x)
    raise UnsupportedError(
        f"A matrix of type {type(x).__module__}.{type(x).__name__} is not supported. Convert it to a NumPy array, "
        "a SciPy sparse matrix, a backed h5ad or zarr array, or a Dask array with NumPy or SciPy chunks."
    )


def _from_dask(x: Any) -> Matrix:
    from .dask_matrix import DaskMatrix

    if not (isinstance(x._meta, np.ndarray) or sparse.issparse(x._meta)):
        raise UnsupportedError(
            f"Dask chunks of type {type(x._meta).__name__} are not supported. Convert them to NumPy or SciPy CSR "
            "with `map_blocks`."
        )
    if x.numblocks[1] > 1 and sparse.issparse(x._meta):
        # Column chunks, as `read_lazy` gives for CSC: every block of rows needs all of them at once.
        n_stored = x.blocks[:, 0].compute().nnz * x.numblocks[1]
        require_memory(3 * n_stored * (x.dtype.itemsize + 4), "Joining the column chunks", _CSC_REMEDY)
    return DaskMatrix(x)
