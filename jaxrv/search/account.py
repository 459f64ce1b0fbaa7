"""Why the fitted model differs from the user's. Reasons are data here, and `results/reasons.py` puts them in words."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from jaxrv.search.checks import Check


class Reason(NamedTuple):
    kind: str
    facts: Mapping[str, object]


class Account(NamedTuple):
    terms: tuple[Reason, ...] = ()  # for each term that was added
    rows: Mapping[int, Reason] = {}  # for each row that was set aside
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    checks: tuple[Check, ...] = ()

    def adding(
        self,
        terms: Iterable[Reason] = (),
        notes: Iterable[str] = (),
        warnings: Iterable[str] = (),
        checks: Iterable[Check] = (),
    ) -> "Account":
        more = (*self.notes, *notes), (*self.warnings, *warnings), (*self.checks, *checks)
        return Account((*self.terms, *terms), self.rows, *more)
