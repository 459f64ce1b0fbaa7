"""A model bound to data: the sum of its terms, with every prior settled. All stages read it from here."""

import copy
import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrv.data import nights
from jaxrv.data.limits import LONGEST_BASELINE, MOST_DENSE_ROWS
from jaxrv.data.observations import RVData
from jaxrv.errors import InputError, unknown_name
from jaxrv.model.datasets import DATASETS, indicators, precession
from jaxrv.model.defaults import ANY_NUMBER, Scales, Variable, each_instrument, settle
from jaxrv.model.observation import Observation
from jaxrv.model.observed import observations, times_of_orbits
from jaxrv.model.priors import Normal, Prior
from jaxrv.model.specification import Model, infers, noise_terms
from jaxrv.model.terms import (
    drifts,
    flags,
    given,
    keplerian,
    n_body,
    offsets,
    regressors,
    rotation,
    seasonal,
    steps,
    trend,
)
from jaxrv.model.terms.base import Column, Entry, Rows, Star
from jaxrv.model.terms.jitter import Jitter
from jaxrv.model.terms.keplerian import Orbit, Planet
from jaxrv.model.terms.noise import Noise
from jaxrv.model.variables import dimensions

_WITHOUT_VELOCITIES = 1.0, 1e4  # in m/s, for the error and the spread. The prior on K is then log-uniform.


class Binning(NamedTuple):
    """The choices of a model that decide which visits the likelihood sees."""

    set_aside: tuple[int, ...]
    average: bool  # whether the exposures of a visit are averaged
    share_nights: bool  # whether the visits of a night share the weight of one
    visit: float

    @classmethod
    def of(cls, model: Model) -> "Binning":
        average = model.nights != "independent" and model.covariance is None
        # Where noise may be correlated, what a night's visits share is a term, and not a weight.
        correlated = infers(model) or any(term.correlated for term in noise_terms(model))
        share_nights = average and model.nights != "visits" and not correlated
        return cls(tuple(model.set_aside), average, share_nights, model.visit or nights.VISIT)


class Fault(NamedTuple):
    """Visits that the search tries as bad. They share an error, which has a Gaussian prior of this size in m/s."""

    visits: tuple[int, ...]
    size: float

    def column(self, star: Star) -> Column:
        entry = Entry(Variable("fault", "m/s", "fault", ANY_NUMBER), str(self.visits[0]), Normal(0.0, self.size))
        return Column(entry, lambda rows: 1.0 * np.isin(rows.time, star.rows.time[list(self.visits)]))


class Seen(NamedTuple):
    """The rows that were not set aside, averaged into visits, in order of time."""

    binning: Binning
    kept: np.ndarray
    visits: nights.Visits
    epoch: float
    rows: Rows
    worked_out: dict[Hashable, object]  # what is costly to find, and the same for many models of these visits

    @classmethod
    def of(cls, data: RVData, model: Model) -> "Seen":
        binning = Binning.of(model)
        if (last := max([-1, *model.keep, *model.set_aside])) >= len(data):
            raise InputError(f"the model names row {last}, but the data's rows run from 0 to {len(data) - 1}.")
        kept = np.delete(np.arange(len(data)), binning.set_aside)
        if lost := set(data.instruments) - set(data.instrument[kept].tolist()):
            raise InputError(
                f"every row of {min(lost)} is set aside. Keep one, or leave that instrument out of the data."
            )
        visits = nights.group_visits(data[kept], binning.average, binning.share_nights, binning.visit)
        seen = visits.data
        epoch = _epoch(visits)
        order = kept[np.argsort(visits.of_row)]
        fixed = None if model.covariance is None else given.checked(model.covariance, len(data))[np.ix_(order, order)]
        rows = Rows(seen.time - epoch, seen.instrument_index, nights.count_nights(seen.time), seen.indicators, fixed)
        return cls(binning, kept, visits, epoch, rows, {})


def _epoch(visits: nights.Visits) -> float:
    if not len(seen := visits.data):
        return float(times_of_orbits(seen).mean())
    return float(np.average(seen.time, weights=visits.share / (seen.error**2 + np.median(seen.error) ** 2)))


class Problem:
    """A model bound to data. It is a function of those two alone, and is not changed once it is made.

    The likelihood sees `visits`. Their values are `rv`, their squared errors `variance`, and their exponents in the
    likelihood `share`. `columns` are the linear terms, `noise` the noise terms with `noise_entries`, `orbit(slot)` a
    companion's priors, and `geometry` the further parameters of the curves. `kinds` maps each kind of observation
    that is not the star's own velocity to a mask of its instruments, and `datasets` adds any precession to those.
    `indicators` are those that share the noise, and `table` holds their rows between the visits. `observations` are
    the data that are no such rows. With those, there may be no visits at all. The `witnesses` among them could show
    any companion.

    The search may also give `faults`. The visits in them are `ignored`, and end up set aside.
    """

    def __init__(self, data: RVData, model: Model, seen: Seen | None = None, faults: Sequence[Fault] = ()) -> None:
        self.data, self.model, self.dynamics, self.faults = data, model, model.n_body, faults
        self.seen = seen or Seen.of(data, model)
        _, self.kept, self.visits, self.epoch, self.rows, _ = self.seen
        self.time, self.rv, self.share = self.rows.time, self.visits.data.rv, self.visits.share
        self.error_scale = np.array(
            [each or 1.0 for each in each_instrument("error_scale", model.error_scale, data.instruments)]
        )
        self.error = self.visits.data.error * self.error_scale[self.rows.instrument]
        for name, size in model.flagged.items():
            self.error = np.hypot(self.error, size * flags.of_column(self.rows, name))
        self.variance, self.ignored = self.error**2, np.zeros(len(self.rv), bool)
        runs = [fault for fault in faults if len(fault.visits) > 1]
        for visits, size in faults:
            self.ignored[list(visits)] = True
            if len(visits) == 1:  # a column for one visit is the same as a larger variance, and costs more
                self.variance[visits] += size**2
        dated = np.append(self.time, times_of_orbits(data)[len(data) :] - self.epoch)
        self.baseline, self.dimensions = max(float(np.ptp(dated)), 1.0), dimensions(data)
        self.members = [self.rows.instrument == index for index in range(len(data.instruments))]
        self.noise, self.jitter_of = Noise((Jitter(), *noise_terms(model))), _jitter_of(data.instruments, model)
        self._check_size()

        self.scales = self._scales()
        self.star = Star(self.rows, self.rv, data.instruments, self.epoch, self.scales)

        self.columns = _columns(self.star, model) + [fault.column(self.star) for fault in runs]
        self.design = np.reshape([each.at(self.rows) for each in self.columns], (len(self.columns), len(self.rv)))
        self.centre = np.array([column.centre for column in self.columns])
        self.linear_priors = [column.entry.prior for column in self.columns]
        self.indicators = [
            indicators.read_indicator(data, self.kept, self.visits, name, model.activity_steps or ())
            for name in _shared_indicators(self.star, model, self.noise)
        ]
        self.table = indicators.Table.of(self.rows, self.variance, self.share, self.indicators)
        self.noise_labels = {"instrument": data.instruments} | indicators.labels(self.indicators)
        self.noise_entries = _noise_entries(self.star, model, self.noise, self.noise_labels)

        claims = {dataset: dataset.claims(np.array(data.instruments, str)) for dataset in DATASETS}
        self.kinds = {dataset: own for dataset, own in claims.items() if own.any()}
        precessing = [precession.Precession()] * (precession.RATE.name in model.geometry)
        self.datasets = self.kinds | {each: each.claims(np.array(data.instruments)) for each in precessing}
        further = [
            each for kind, own in self.datasets.items() for each in kind.geometry(self.star, own[self.rows.instrument])
        ]
        further += n_body.geometry(model.n_body, model.planets) if model.n_body else []
        # Planets with an ephemeris or an image come first: they are there whatever the velocities say.
        planets = sorted(model.planets, key=lambda each: (each.timing is None, not each.is_certain))
        linear = [column.entry.variable.name for column in self.columns]
        self.observations = list(observations(data, model, planets, self.epoch, linear))
        self.witnesses = [each for each in self.observations if each.sees_every_companion]
        further += [each for observation in self.observations for each in observation.geometry]
        self.geometry = {each.variable.name: each.under(model.geometry) for each in further}
        self.known, self.blind = list(map(self._orbit, planets)), self._orbit(model.search)

    def _orbit(self, planet: Planet) -> Orbit:
        extras = tuple(pair for observation in self.observations for pair in observation.extras(planet).items())
        return keplerian.orbit(self.star, planet)._replace(extras=extras)

    def _scales(self) -> Scales:
        data, paper = self.data, self.model.preset == "hou2012"
        if not len(data):
            return Scales(self.baseline, *_WITHOUT_VELOCITIES, paper)
        error = float(np.median((data.error * self.error_scale[data.instrument_index])[self.kept]))
        spread = max(float(np.ptp(self.rv[own])) for rows in self.members if (own := rows & ~self.ignored).any())
        return Scales(self.baseline, error, spread + 10 * error, paper)

    def _check_size(self) -> None:
        if self.baseline > LONGEST_BASELINE:
            raise InputError(
                f"the times span {self.baseline:.3g} days, and the limit is {LONGEST_BASELINE}. "
                "Give them in days, and all in one system."
            )
        if self.noise.dense and len(self.rv) > MOST_DENSE_ROWS:
            raise InputError(
                f'this noise model takes at most {MOST_DENSE_ROWS} rows, not {len(self.rv)}. Use noise = "rotation".'
            )

    def under(self, model: Model, faults: Sequence[Fault] = ()) -> "Problem":
        """Bind another model to the same data."""
        return Problem(self.data, model, self.seen if Binning.of(model) == self.seen.binning else None, faults)

    def reweighted(self, **changes: Any) -> "Problem":
        """Change the `variance` or the `share` of the rows that the kernel sees."""
        other = copy.copy(self)
        other.table = self.table._replace(**changes)
        return other

    def observing(self, observations: list[Observation]) -> "Problem":
        """Put other forms of its observations in their places."""
        other = copy.copy(self)
        other.observations = observations
        return other

    def varied(self, **changes: Any) -> "Problem":
        """Change these fields of the model."""
        return self.under(dataclasses.replace(self.model, **changes), self.faults)

    @property
    def entries(self) -> list[Entry]:
        """Every parameter but the five elements of each orbit, with the extras of the planets that the model lists."""
        extras = [Entry(x, str(slot), prior) for slot, orbit in enumerate(self.known) for x, prior in orbit.extras]
        noise = [entry for own in self.noise_entries.values() for entry in own]
        return [each.entry for each in self.columns] + [each.entry for each in self.geometry.values()] + extras + noise

    @property
    def nights(self) -> int:
        """The number of nights, of all instruments together, and of any other measurements."""
        own = len(self.rv) if self.model.nights == "independent" else int(self.visits.night.max(initial=-1)) + 1
        return own + sum(each.measurements for each in self.observations)

    @property
    def notes(self) -> list[str]:
        own = [column.note for column in self.columns if column.note] + indicators.notes(self.indicators)
        return [*self.data.notes, *nights.describe(self.visits, self.seen.binning.visit), *own]

    @property
    def singled_out(self) -> int:
        """The number of first slots whose companions a dataset tells from the others."""
        return max((dataset.singled_out for dataset in self.datasets), default=0)

    @property
    def one_of_each(self) -> list[int]:
        """An instrument for each kind of observation, beginning with the star's own velocity."""
        claimed = np.any([np.zeros(len(self.members), bool), *self.kinds.values()], axis=0)
        return [int(np.argmax(np.append(own, True))) for own in (~claimed, *self.kinds.values())]

    def orbit(self, slot: int) -> Orbit:
        return self.known[slot] if slot < len(self.known) else self.blind

    @property
    def first_movable(self) -> int:
        """The first slot whose planet the search may still replace. Planets that are integrated keep theirs."""
        return 1 + max(self.dynamics.slots) if self.dynamics else 0

    def interchangeable(self, planets: int) -> np.ndarray:
        """Say which slots have the search's own priors, so that their planets could swap places."""
        return np.array([s >= self.singled_out and self.orbit(s).is_like(self.blind) for s in range(planets)], bool)

    def free_parameters(self, planets: int) -> int:
        """Count the parameters that the `nights` must determine."""
        orbits = [prior for slot in range(planets) for prior in self.orbit(slot).priors]
        others = ("planet", "activity", "series")
        own = [each.prior for each in self.entries if self.dimensions.get(each.variable.name) not in others]
        free = sum(isinstance(prior, Prior) for prior in (*orbits, *own))
        return free - sum(each.determined(planets) for each in self.observations)

    def rows_at(
        self, time: np.ndarray, instrument: np.ndarray | None = None, indicators: dict[str, np.ndarray] | None = None
    ) -> Rows:
        """Make rows at other times from the epoch. Each takes the nearest visit's instrument, unless one is given."""
        nearest = np.rint(np.interp(time, self.time, np.arange(len(self.time)))).astype(int)
        instrument = self.rows.instrument[nearest] if instrument is None else instrument
        return Rows(time, instrument, np.full(len(time), -1), indicators)


def _columns(star: Star, model: Model) -> list[Column]:
    asked = model.indicators if isinstance(model.indicators, Mapping) else dict.fromkeys(model.indicators)
    jumps = [steps.column(star, step) for step in model.steps]
    return [
        *offsets.columns(star, model.offset, model.relative_to),
        *trend.columns(star, [model.slope, model.curvature][: model.trend], model.time_base),
        *(regressors.named(star, name, choice) for name, choice in asked.items()),
        *(regressors.standardised(star, name, model.steps, choice) for name, choice in model.sensitivities.items()),
        *jumps,
        *seasonal.columns(star, model.seasonal),
        *drifts.columns(star, model.drifts),
    ]


def _jitter_of(instruments: list[str], model: Model) -> np.ndarray:
    """Give, for each instrument, the one whose jitter it has."""
    for name in model.shared_jitter:
        if name not in instruments:
            raise unknown_name("instrument under shared_jitter", name, instruments)
    leaders = [model.shared_jitter[0] if name in model.shared_jitter else name for name in instruments]
    return np.array(list(map(instruments.index, leaders)), int)


def _shared_indicators(star: Star, model: Model, noise: Noise) -> Sequence[str]:
    """Until inference has chosen among them, the first will do."""
    if not noise.of_indicators.terms:
        return ()
    if names := model.activity or list(regressors.usable(star, model.steps))[:1]:
        return names
    raise InputError(
        "this noise is shared with the activity indicators, and the data have none that is recognised and varies. "
        'Name the columns with activity = [...] in a model, or use the noise "spots".'
    )


def _noise_entries(star: Star, model: Model, noise: Noise, along: Mapping[str, list[str]]) -> dict[str, list[Entry]]:
    first = {name: prior for term in noise.terms for name, prior in term.first_entries.items()}
    defaults = {name: prior for term in noise.terms for name, prior in term.priors(star.scales).items()}
    defaults |= rotation.priors_near(model.rotation_period) if model.rotation_period else {}
    choices = {**model.noise_priors, "jitter": model.jitter}
    entries = {}
    for variable in noise.variables:
        name, labels = variable.name, along[variable.dimension] if variable.dimension else [""]
        own = each_instrument(name, choices.get(name), labels)
        own[:1] = [first.get(name) if each is None else each for each in own[:1]]
        chosen = zip(labels, own, strict=True)
        entries[name] = [Entry(variable, label or None, settle(variable, x, defaults[name])) for label, x in chosen]
    # An instrument that has another's jitter has no parameter of its own.
    entries["jitter"] = [e._replace(prior=0.0) if e.label in model.shared_jitter[1:] else e for e in entries["jitter"]]
    return entries
