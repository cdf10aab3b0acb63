"""Type aliases."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
# An accessor of `anndata.acc`, such as `A.layers["counts"]`, or its text, such as "layers.counts".
Accessor: TypeAlias = Any
