"""A model bound to data: the sum of its terms, with every prior settled. All stages read it from here."""

import copy
from collections.abc import Mapping

import numpy as np

from jaxrv.data import nights
from jaxrv.data.limits import LONGEST_BASELINE, MOST_DENSE_ROWS
from jaxrv.data.observations import SECONDARY, RVData
from jaxrv.errors import InputError
from jaxrv.kinds import Values
from jaxrv.model.additions import NOTHING, Additions
from jaxrv.model.defaults import Scales, each_instrument, settle
from jaxrv.model.priors import Prior
from jaxrv.model.specification import Model, noise_terms
from jaxrv.model.terms import (
    double_lined,
    given,
    inferred,
    keplerian,
    n_body,
    offsets,
    regressors,
    rotation,
    steps,
    trend,
)
from jaxrv.model.terms.base import Column, Entry, Rows, Star, reach
from jaxrv.model.terms.jitter import Jitter
from jaxrv.model.terms.keplerian import Orbit
from jaxrv.model.terms.noise import Noise

DEAF = 30.0  # an ignored visit's error, in units of its own residual


class Problem:
    """The likelihood sees `visits`: the rows that were not set aside, averaged within the hour, in order of time.

    Their velocities are `rv`, their squared errors `variance`, and their exponents in the likelihood `share`.
    `columns` are the linear terms, `noise` the noise terms with `noise_entries`, and `orbit(slot)` a curve's priors.
    `secondary` says which instruments are a second star's. None are, unless it is `double_lined`.
    """

    def __init__(self, data: RVData, model: Model, additions: Additions = NOTHING) -> None:
        self.data, self.model = data, model
        self.kept = np.delete(np.arange(len(data)), [row for row, _ in additions.set_aside])
        combine = model.nights != "independent" and model.covariance is None
        # Where noise may be correlated, what a night's visits share is a term, and not a weight.
        independent = model.noise != "auto" and not any(term.correlated for term in noise_terms(model))
        self.visits = nights.group_visits(data[self.kept], combine, combine and independent, additions.visit)
        if model.noise == "auto" and len(self.visits.data) > MOST_DENSE_ROWS and "nightly" not in additions.noise:
            self.visits = nights.group_visits(data[self.kept], combine, combine, additions.visit)  # too many for a term
        seen = self.visits.data
        self.rv, self.variance, self.share = seen.rv, seen.error**2, self.visits.share
        self.epoch = float(np.average(seen.time, weights=self.share / (self.variance + np.median(seen.error) ** 2)))
        self.time = seen.time - self.epoch
        self.baseline = max(float(np.ptp(self.time)), 1.0)
        if self.baseline > LONGEST_BASELINE:
            raise InputError(
                f"the times span {self.baseline:.3g} days, and the limit is {LONGEST_BASELINE}. "
                "Give them in days, and all in one system."
            )
        if any(term.dense for term in noise_terms(model)) and len(seen) > MOST_DENSE_ROWS:
            raise InputError(
                f'this noise model takes at most {MOST_DENSE_ROWS} rows, not {len(seen)}. Use noise = "rotation".'
            )
        fixed = None if model.covariance is None else given.checked(model.covariance, np.argsort(self.visits.of_row))
        self.rows = Rows(self.time, seen.instrument_index, nights.count_nights(seen.time), seen.indicators, fixed)
        self.members = [self.rows.instrument == index for index in range(len(data.instruments))]
        secondary = np.char.endswith(data.instruments, SECONDARY)
        self.double_lined = bool(secondary.any() and not secondary.all())
        self.secondary = secondary & self.double_lined
        self.perturbation = np.zeros(len(seen))  # of an N-body solution, which least squares holds fixed
        self.ignored = np.zeros(len(seen), bool)
        self._settle(additions)

    def varied(self, additions: Additions, outlying: np.ndarray | None = None) -> "Problem":
        """The same visits under other terms. One with a residual in `outlying` is given too large an error to count."""
        other = copy.copy(self)
        if outlying is not None:
            other.ignored, other.variance = outlying != 0, self.visits.data.error**2 + (DEAF * outlying) ** 2
        other._settle(additions)
        return other

    def _settle(self, additions: Additions) -> None:
        self.additions, self.dynamics, model = additions, additions.dynamics, self.model
        error = float(np.median(self.data.error[self.kept]))
        spread = max(float(np.ptp(self.rv[own])) for rows in self.members if (own := rows & ~self.ignored).any())
        self.scales = Scales(self.baseline, error, spread + 10 * error, model.preset == "hou2012")
        self.star = Star(self.rows, self.rv, self.data.instruments, self.epoch, self.scales)
        self.columns = _columns(self.star, model, additions)
        self.columns += (
            [double_lined.column(self.star, self.secondary[self.rows.instrument])] if self.double_lined else []
        )
        self.places = {column.entry.variable.name: place for place, column in enumerate(self.columns)}
        self.design = np.array([column.at(self.rows) for column in self.columns])
        self.centre = np.array([column.centre for column in self.columns])
        self.reach = np.array([reach(self.star, values) for values in self.design])
        self.linear_priors = [column.entry.prior for column in self.columns]
        self.noise = Noise(
            (Jitter(), *noise_terms(model), *map(inferred(additions.harmonics).__getitem__, additions.noise))
        )
        self.noise_entries = _noise_entries(self.star, model, additions, self.noise)
        # Planets with an ephemeris come first: they are there whatever the velocities say.
        self.known = [
            keplerian.orbit(self.star, each) for each in sorted(model.planets, key=lambda p: p.timing is None)
        ]
        shortest = max(additions.shortest, additions.circumbinary)
        self.blind = keplerian.orbit(self.star, model.search, shortest, additions.leaning)
        self._binary = keplerian.orbit(self.star, model.search, additions.shortest)

    @property
    def entries(self) -> list[Entry]:
        """Every parameter but the orbits'."""
        return [column.entry for column in self.columns] + [e for own in self.noise_entries.values() for e in own]

    @property
    def nights(self) -> int:
        """Of all instruments together."""
        return len(self.rv) if self.model.nights == "independent" else int(self.visits.night.max()) + 1

    @property
    def notes(self) -> list[str]:
        own = [column.note for column in self.columns if column.note]
        return [*self.data.notes, *nights.describe(self.visits, self.additions.visit), *own, *self.additions.notes]

    def orbit(self, slot: int) -> Orbit:
        if slot < len(self.known):
            return self.known[slot]
        if slot == 0 and self.double_lined:
            return self._binary
        for doubted in self.additions.doubted:
            if doubted.slot == slot and isinstance(self.blind.period, Prior):
                return self.blind._replace(period=self.blind.period.within(doubted.shortest, doubted.longest))
        return self.blind

    def interchangeable(self, planets: int) -> np.ndarray:
        """Which slots have the search's own priors, so that their planets could swap places."""
        return np.array([self.orbit(slot) is self.blind for slot in range(planets)], bool)

    def free_parameters(self, planets: int) -> int:
        orbits = [prior for slot in range(planets) for prior in self.orbit(slot)]
        return sum(isinstance(prior, Prior) for prior in (*orbits, *(entry.prior for entry in self.entries)))

    def rows_at(self, time: np.ndarray, instrument: Values = None, **more: Values) -> Rows:
        """Other times than the visits', from the epoch. Each takes the nearest visit's instrument, unless given."""
        nearest = np.rint(np.interp(time, self.time, np.arange(len(self.time)))).astype(int)
        instrument = self.rows.instrument[nearest] if instrument is None else instrument
        return Rows(time, instrument, np.full(len(time), -1), **more)


def _columns(star: Star, model: Model, additions: Additions) -> list[Column]:
    asked = model.indicators if isinstance(model.indicators, Mapping) else dict.fromkeys(model.indicators)
    return [
        *offsets.columns(star, model.offset),
        *trend.columns(star, [model.slope, model.curvature][: model.trend], additions.trend),
        *(regressors.named(star, name, choice) for name, choice in asked.items()),
        *(regressors.standardised(star, name, additions.steps) for name in additions.indicators),
        *(steps.column(star, step) for step in additions.steps),
        *(n_body.columns(additions.dynamics, model.planets) if additions.dynamics else ()),
    ]


def _noise_entries(star: Star, model: Model, additions: Additions, noise: Noise) -> dict[str, list[Entry]]:
    defaults = {name: prior for term in noise.terms for name, prior in term.priors(star.scales).items()}
    defaults |= rotation.priors_near(additions.rotation) if additions.rotation else {}
    choices = {**model.noise_priors, "jitter": model.jitter}
    entries = {}
    for variable in noise.variables:
        name, labels = variable.name, star.instruments if variable.dimension else [""]
        chosen = zip(labels, each_instrument(name, choices.get(name), labels), strict=True)
        entries[name] = [Entry(variable, label or None, settle(variable, own, defaults[name])) for label, own in chosen]
    return entries
