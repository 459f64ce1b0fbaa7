"""One line of progress on standard error, rewritten in place."""

import sys

from tqdm import tqdm

_SEARCH_SHARE = 0.7


def has_audience() -> bool:
    """In a terminal or a notebook, and not when standard error goes to a file."""
    return sys.stderr.isatty() or "ipykernel" in sys.modules


class Progress(tqdm):
    # Plain text works in every notebook; tqdm's widget needs a package that many lack.
    def __init__(self, show: bool | None) -> None:
        hidden = not (has_audience() if show is None else show)
        super().__init__(total=1.0, disable=hidden, leave=False, bar_format="{desc:34} {bar:25} {elapsed}")

    def _show(self, text: str, done: float) -> None:
        if not self.disable:
            self.n = done
            self.set_description_str(text)

    def searching(self) -> None:
        self._show("Searching", 0.0)

    def weighing(self, planets: int, counts: int) -> None:
        self._show(f"Weighing {planets} planet{'s' * (planets != 1)}", _SEARCH_SHARE * (1 + planets / counts) / 2)

    def sampling(self, done: float) -> None:
        self._show("Sampling", _SEARCH_SHARE + (1 - _SEARCH_SHARE) * done)
