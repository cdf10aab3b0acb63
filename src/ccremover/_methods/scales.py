"""Guess from the moments what has been done to a matrix."""

import numpy as np

from .._linalg.moments import Moments

# The logarithm of any count stays below this; counts and TPM do not.
MAX_LOG_SPAN = 25


def looks_unlogged(moments: Moments) -> bool:
    """Tell raw counts, and counts or TPM without a log. A common offset is no sign of either."""
    return moments.low >= 0 and bool(moments.whole or moments.high - moments.mean.max() > MAX_LOG_SPAN)


def is_centered(moments: Moments) -> bool:
    """Tell whether gene means were subtracted. Clipping after scaling leaves only some of them at 0."""
    varies = moments.norm > 0
    return moments.low < 0 and bool(np.mean(np.abs(moments.mean[varies]) < 1e-5 * moments.sd[varies]) > 0.1)


def is_scaled(moments: Moments) -> bool:
    """Tell whether genes were scaled to variance 1, with either denominator."""
    sd = moments.sd[moments.norm > 0]
    return any(np.mean(np.abs(sd * factor - 1) < 1e-4) > 0.1 for factor in (1, np.sqrt(moments.n / (moments.n - 1))))
