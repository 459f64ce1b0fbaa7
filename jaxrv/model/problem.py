"""A model bound to data, with every prior settled. All stages read their priors from here."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxrv.data import nights
from jaxrv.data.limits import LONGEST_BASELINE, MOST_DENSE_ROWS
from jaxrv.data.observations import RVData
from jaxrv.errors import InputError, unknown_name
from jaxrv.model.defaults import DOMAINS, PAPER_OFFSET, Scales, default_priors, linear_prior
from jaxrv.model.noise import NOISES, Correlated, Diagonalised, Process, QuasiPeriodic
from jaxrv.model.priors import Bounds, Prior, Uniform
from jaxrv.model.specification import Choice, Model, Planet

Settled = Prior | float


class Orbit(NamedTuple):
    """One planet's priors. `timing` is that of the time named by `timed`, or else of a uniform phase."""

    period: Settled
    k: Settled
    e: Settled
    omega: Settled
    timing: Settled
    timed: str | None


def settle(name: str, choice: Choice, default: Prior | None) -> Settled:
    """A user's choice as a number or a prior, cut to what the parameter can be."""
    low, high = DOMAINS.get(name, (0.0, math.inf))
    try:
        if choice is None and default is not None:
            return default
        if isinstance(choice, Bounds):
            if default is None or name == "omega":
                choice = Uniform(choice.low, choice.high)
            else:
                ends = {"low": max(choice.low, low), "high": min(choice.high, high)}
                given = {end: value for end, value in ends.items() if math.isfinite(getattr(choice, end))}
                return dataclasses.replace(default, **given)  # type: ignore[type-var]
        if isinstance(choice, Prior):
            if name == "omega":
                middle = float(choice.quantile(0.5))
                if not choice.high - choice.low <= 2 * math.pi:
                    low, high = middle - math.pi, middle + math.pi
            elif name == "period":
                # The search needs a finite range, and 1e-12 of the prior is nothing to lose.
                low, high = choice.within(0, math.inf).quantile([1e-12, 1 - 1e-12]).tolist()
                low, high = ((choice.low if choice.low > 0 else low), (choice.high if choice.high < math.inf else high))
            return choice.within(low, high)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    assert choice is not None
    if not low <= choice < high or (choice == 0 and name in ("period", "rotation", "decay", "smoothness")):
        raise InputError(f"{name} cannot be fixed at {choice}. It lies between {low:g} and {high:g}.")
    return float(choice)


def _each_instrument(name: str, choice: Any, instruments: list[str]) -> list[Choice]:
    if not isinstance(choice, Mapping):
        return [choice] * len(instruments)
    for key in choice:
        if key not in instruments:
            raise unknown_name(f"instrument under {name}", key, instruments)
    return [choice.get(instrument) for instrument in instruments]


class Problem:
    """`rows` are what the likelihood sees. Linear parameters are offsets, then trends, then indicators;
    noise parameters are the noise model's own, then the jitters."""

    def __init__(self, data: RVData, model: Model) -> None:
        self.data, self.model = data, model
        self.noise = NOISES[model.noise]
        combine = model.nights != "independent" and model.covariance is None
        # A Gaussian process carries its own correlation within a night.
        self.visits = nights.group_visits(data, combine, combine and not isinstance(self.noise, Process))
        self.rows, self.share = self.visits.data, self.visits.share
        self.instrument = self.rows.instrument_index
        self.notes = [*data.notes, *nights.describe(self.visits)]
        weight = self.share / (self.rows.error**2 + np.median(self.rows.error) ** 2)
        self.epoch = float(np.average(self.rows.time, weights=weight))
        self.time = self.rows.time - self.epoch
        self.baseline = max(float(np.ptp(self.time)), 1.0)
        if self.baseline > LONGEST_BASELINE:
            raise InputError(
                f"the times span {self.baseline:.3g} days, and the limit is {LONGEST_BASELINE}. "
                "Give them in days, and all in one system."
            )
        self.members = [self.instrument == i for i in range(len(data.instruments))]
        error = float(np.median(data.error))
        spread = max(float(np.ptp(self.rows.rv[rows])) for rows in self.members) + 10 * error
        self.scales = Scales(self.baseline, error, spread)
        self._defaults = default_priors(self.scales, model.preset or "default")
        self.covariance = self._settle_covariance()
        self._settle_linear()
        self._settle_noise()
        # Planets with an ephemeris come first: they are there whatever the velocities say.
        self.known = [self._orbit(planet) for planet in sorted(model.planets, key=lambda p: p.timing is None)]
        self.blind = self._orbit(model.search)

    def orbit(self, slot: int) -> Orbit:
        return self.known[slot] if slot < len(self.known) else self.blind

    def free_parameters(self, planets: int) -> int:
        orbits = [prior for slot in range(planets) for prior in self.orbit(slot)]
        return sum(isinstance(prior, Prior) for prior in (*orbits, *self.linear_priors, *self.noise_priors))

    def trend_columns(self, time: np.ndarray) -> np.ndarray:
        """(term, time), for times counted from the epoch."""
        return time ** np.arange(1, self.model.trend + 1)[:, None]

    def _orbit(self, planet: Planet) -> Orbit:
        period, k, e, omega = (
            settle(name, getattr(planet, name), self._defaults[name]) for name in ("period", "k", "e", "omega")
        )
        if planet.timing is None:
            return Orbit(period, k, e, omega, Uniform(-math.pi, math.pi), None)
        timed = "t_periastron" if planet.t_conjunction is None else "t_conjunction"
        if e == 0 and planet.omega is None:
            omega = math.pi / 2
        timing = settle(timed, planet.timing, None)
        when = timing if isinstance(timing, float) else float(timing.quantile(0.5))
        if abs(when - self.epoch) > self.baseline + 40_000:
            raise InputError(
                f"{timed} is {when:.6g}, but the data's times are near {self.epoch:.6g}. Give it in the data's system."
            )
        return Orbit(period, k, e, omega, timing, timed)

    def _settle_linear(self) -> None:
        model, spread = self.model, self.scales.spread
        asked = model.indicators if isinstance(model.indicators, Mapping) else dict.fromkeys(model.indicators)
        self.regressors = list(asked)
        self.design = np.vstack([*self.members, self.trend_columns(self.time), *map(self._indicator, asked)])
        extra = len(self.design) - len(self.members)
        self.centre = np.array([*(np.median(self.rows.rv[rows]) for rows in self.members), *np.zeros(extra)])
        self.reach = spread / np.maximum(np.abs(self.design).max(1), 1e-300)
        self.linear_names = ["offset"] * len(self.members) + ["slope", "curvature"][: model.trend]
        self.linear_names += ["coefficient"] * len(asked)
        offsets = _each_instrument("offset", model.offset, self.data.instruments)
        choices = [*offsets, *[model.slope, model.curvature][: model.trend], *asked.values()]
        defaults = list(map(linear_prior, self.centre.tolist(), self.reach.tolist()))
        if model.preset == "hou2012":
            defaults[: len(offsets)] = [PAPER_OFFSET] * len(offsets)
            if any(c is None and abs(v) > PAPER_OFFSET.high for c, v in zip(offsets, self.centre, strict=False)):
                raise InputError(
                    "the paper's priors keep offsets within 10 km/s of zero, and these velocities lie outside. "
                    'Use --method auto, or preset = "default" in the model.'
                )
        self.linear_priors = list(map(settle, self.linear_names, choices, defaults))

    def _indicator(self, name: str) -> np.ndarray:
        """The column less each instrument's mean, which the offsets absorb."""
        if name not in self.rows.indicators:
            raise unknown_name("indicator", name, self.rows.indicators)
        values, column = self.rows.indicators[name], np.zeros(len(self.rows))
        known = np.isfinite(values)
        for rows in self.members:
            if (rows & known).any():
                column[rows & known] = values[rows & known] - values[rows & known].mean()
        if np.abs(column).max() <= 1e-12 * np.abs(values[known]).max(initial=0):
            raise InputError(f"the indicator {name!r} does not vary, so it cannot be regressed on. Leave it out.")
        if not known.all():
            self.notes.append(f"{name} is missing for {np.sum(~known)} visits, which take their instrument's mean.")
        return column

    def _settle_noise(self) -> None:
        jitters = _each_instrument("jitter", self.model.jitter, self.data.instruments)
        self.noise_names = [*self.noise.names, *["jitter"] * len(jitters)]
        choices = [*map(self.model.noise_priors.get, self.noise.names), *jitters]
        self.noise_priors = [
            settle(name, choice, self._defaults[name]) for name, choice in zip(self.noise_names, choices, strict=True)
        ]

    def _settle_covariance(self) -> np.ndarray | None:
        given, count = self.model.covariance, len(self.rows)
        if (given is not None or isinstance(self.noise, QuasiPeriodic)) and count > MOST_DENSE_ROWS:
            raise InputError(
                f'this noise model takes at most {MOST_DENSE_ROWS} rows, not {count}. Use noise = "rotation".'
            )
        if given is None:
            return None
        matrix = np.asarray(given, float)
        if matrix.shape != (count, count):
            raise InputError(f"the covariance must have shape {(count, count)}, one row per row, not {matrix.shape}.")
        if not (np.isfinite(matrix).all() and np.allclose(matrix, matrix.T)) or (
            np.linalg.eigvalsh(matrix)[0] < -1e-8 * np.trace(matrix)
        ):
            raise InputError("the covariance must be finite, symmetric and positive semi-definite.")
        self.noise = Diagonalised() if len(self.members) == 1 else Correlated()
        order = np.argsort(self.visits.of_row)
        return matrix[np.ix_(order, order)]
