"""Follow scanpy's settings for threads, and show progress."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numba
import scanpy as sc
from tqdm import TqdmWarning

from .._runtime.progress import watching
from .._runtime.threads import running

with warnings.catch_warnings():
    warnings.simplefilter("ignore", TqdmWarning)  # Without ipywidgets, the text bar serves in Jupyter too.
    from tqdm.auto import tqdm

LONG_RUN_SECONDS = 2
USUAL_STEPS = 16


def n_threads() -> int:
    """Return `scanpy.settings.n_jobs` if the user set it, and otherwise the threads that numba would use."""
    jobs = int(sc.settings.n_jobs)
    # Before scanpy 1.13 the default is 1, and cannot be told from a 1 that the user set.
    chosen = "n_jobs" in sc.settings.model_fields_set if hasattr(sc.settings, "model_fields_set") else jobs != 1
    cores = int(numba.config.NUMBA_NUM_THREADS)
    if chosen:
        return jobs if jobs > 0 else max(cores + 1 + jobs, 1)
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return max(min(cores, int(limit)), 1) if limit.isdecimal() else cores


@contextmanager
def working(title: str, progress: bool | None = None) -> Iterator[None]:
    """Run on the user's threads, with a bar always, never, or by default once the run proves long."""
    bar = tqdm(
        desc=title,
        total=USUAL_STEPS,
        disable=progress is not None and not progress,
        delay=0 if progress else LONG_RUN_SECONDS,
        bar_format="{l_bar}{bar}| {elapsed}",
    )

    def step(size: float) -> None:
        # The number of passes is not known ahead, so the bar slows near its end instead of overrunning.
        bar.update(size * min(1, 3 * (1 - bar.n / USUAL_STEPS)))

    with bar, running(n_threads()), watching(step):
        yield
        bar.update(USUAL_STEPS - bar.n)
