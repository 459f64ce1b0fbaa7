"""The one exception that means "the input needs to change"."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the cause and the fix."""


def unknown_name(what: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that is not one of `known`, with the likeliest one suggested."""
    by_lower_case = {choice.lower(): choice for choice in known}
    close = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    if close:
        return InputError(f"unknown {what} {name!r}. Did you mean {by_lower_case[close[0]]!r}?")
    choices = ", ".join(by_lower_case.values())
    return InputError(f"unknown {what} {name!r}. " + (f"Choose from: {choices}." if choices else "There are none."))
