"""Lists in sentences."""

from collections.abc import Iterable


def series(names: Iterable[str]) -> str:
    """Give "a, b and c"."""
    *first, last = list(names) or [""]
    return f"{', '.join(first)} and {last}" if first else last
