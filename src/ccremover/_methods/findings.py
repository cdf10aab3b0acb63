"""What a check has to tell the user."""

from typing import Literal, NamedTuple


class Finding(NamedTuple):
    """A risk to the result is a "warning". A "notice" is shown at the default verbosity, and "info" is not."""

    text: str
    level: Literal["warning", "notice", "info"] = "warning"
