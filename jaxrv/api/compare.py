"""Several fits of the same rows, side by side."""

import html
from collections.abc import Iterable, Mapping
from typing import Any

from jaxrv import runtime
from jaxrv.api.result import Result
from jaxrv.errors import InputError
from jaxrv.results import comparison


class Comparison(list[dict[str, Any]]):
    """What `jaxrv compare --json` prints: a dictionary for each fit. It shows itself as the command's table."""

    def __repr__(self) -> str:
        return comparison.as_text(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def compare(results: Iterable[Result] | Mapping[str, Result]) -> Comparison:
    """Give each fit's evidence, BIC, AICc, rms and leave-one-out score. All must have seen the same visits.

    - `results`: a list of them, which are then numbered from 1, or a mapping from their names.

    Example:

        print(jaxrv.compare({"one planet": one, "two planets": two}))
    """
    if not isinstance(results, Mapping):
        results = {f"fit {n}": each for n, each in enumerate(results, 1)} if isinstance(results, Iterable) else {}
    if len(results) < 2 or not all(isinstance(each, Result) for each in results.values()):
        raise InputError("compare takes a list of two results or more, from jaxrv.fit or jaxrv.load.")
    with runtime.numerics():
        return Comparison(comparison.compare({str(name): each.fitted for name, each in results.items()}))
