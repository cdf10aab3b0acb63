"""Print a fit."""

from .._front.slots import Fit

ROWS_PER_ROUND = 10


def print_fit(fit: Fit) -> None:
    """Print the delta table's leading rows, and what was removed."""
    stats = fit.stats
    shown = stats[(stats["component"] <= ROWS_PER_ROUND) | stats["removed"]]
    print(shown.to_string(index=False, float_format="{:.3f}".format))
    share = stats.loc[stats["removed"], "variance_ratio"].sum()
    print(f"\nRemoved {len(fit.names)} component(s), with {share:.1%} of the variance.")
