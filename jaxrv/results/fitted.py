"""A result as plots, reports, plans and populations read it: with draws as `Parameters`, in the order of the search."""

import functools
from typing import Protocol

import numpy as np

from jaxrv.fitting.settings import Settings
from jaxrv.kinds import Index
from jaxrv.model.astrometry.sky import Sky
from jaxrv.model.parameters import Parameters
from jaxrv.model.photometry.transits import Transits
from jaxrv.model.problem import Problem
from jaxrv.posterior.variables import from_variables
from jaxrv.results.record import Record
from jaxrv.search.false_alarms import Periodogram, scan


def sky_of(problem: Problem) -> Sky | None:
    return next((each for each in problem.observations if isinstance(each, Sky)), None)


def transits_of(problem: Problem) -> Transits | None:
    return next((each for each in problem.observations if isinstance(each, Transits)), None)


class HasFit(Protocol):
    """A `Result`, as the layers below that class see it."""

    @property
    def fitted(self) -> "Fitted": ...


class Fitted:
    def __init__(self, record: Record) -> None:
        self.record = record
        self.catalogue_name, self.properties = record.data.name, dict[str, float]()  # as a survey lists its star

    @functools.cached_property
    def problem(self) -> Problem:
        return Problem(self.record.data, self.record.fitted_model)

    @property
    def sky(self) -> Sky | None:
        return sky_of(self.problem)

    @property
    def transits(self) -> Transits | None:
        return transits_of(self.problem)

    @property
    def settings(self) -> Settings:
        return Settings(**{key: value for key, value in self.record.settings.items() if key != "thin"})

    @functools.cached_property
    def best(self) -> Parameters:
        return self._parameters({name: values[np.newaxis] for name, values in self.record.best.items()}).take(0)

    @property
    def stages(self) -> list[Parameters]:
        """The best fit, cut to its first 0, 1, ... planets."""
        return [self.best.pick(np.arange(count)) for count in range(self.best.planets + 1)]

    def periodogram(self, planets: int) -> Periodogram:
        """Scan what the first so many planets leave, under the noise of the whole fit."""
        self.record.data.need_velocities("this periodogram")
        return scan(self.problem, self.stages[planets], self.best.period)

    def draws(self, rows: Index = slice(None)) -> Parameters:
        """Chain after chain."""
        count, named = self.record.sample_stats["lp"].size, self.record.posterior.items()
        return self._parameters({name: values.reshape(count, *values.shape[2:])[rows] for name, values in named})

    def some(self, count: int, main_mode: bool = False) -> Parameters:
        mode = self.record.sample_stats["well"].ravel()
        rows = np.flatnonzero(mode == 0) if main_mode else np.arange(len(mode))
        return self.draws(np.random.default_rng(0).choice(rows, min(count, len(rows)), replace=False))

    def _parameters(self, variables: dict[str, np.ndarray]) -> Parameters:
        order = np.argsort(self.record.slots).astype(int)
        along = self.problem.dimensions
        in_slots = {name: x[:, order] if along.get(name) == "planet" else x for name, x in variables.items()}
        return from_variables(self.problem, in_slots)
