"""Settings for the tests and the doctests, which must be made before NumPy is imported."""

import os

# The tests run in several processes, whose idle threads would spin on one another's cores.
for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(name, "1")
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
