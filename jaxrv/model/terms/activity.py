"""Activity that the velocities share with the indicators (Rajpaul et al. 2015, MNRAS 452, 2269).

Two hidden processes of unit variance lie behind every series. G is the spots' cover, which turns with the star, and
L is the slow change of the star's magnetic field. The velocities and each indicator show

    value G + slope (rotation / 2 pi) dG/dt + cycle L

with coefficients of their own. G is a sum of damped oscillators, which have a derivative, so that the recursion over
the interleaved series stays linear in time (Delisle et al. 2022, A&A 659, A182).
"""

from dataclasses import dataclass
from typing import ClassVar

from jaxrv.kinds import Array, Numbers
from jaxrv.model.defaults import ANY_NUMBER, Scales, Variable
from jaxrv.model.priors import LogUniform, ModifiedJeffreys, Normal, Prior, Settled
from jaxrv.model.terms.base import Rows
from jaxrv.model.terms.noise import Mode, NoiseTerm, Own, by_row
from jaxrv.model.terms.quasi_periodic import QuasiPeriodic
from jaxrv.model.terms.rotation import harmonic
from jaxrv.orbits.conventions import TURN, namespace

HARMONICS = 4  # a spot's velocity follows dG/dt, in which the fourth still shows
_SCATTER = "sd"  # an indicator is measured in units of its own scatter
OF_VELOCITIES = {name: Variable(f"activity_{name}", "m/s", domain=ANY_NUMBER) for name in ("value", "slope", "cycle")}
_OF_INDICATORS = {name: Variable(f"indicator_{name}", _SCATTER, "activity", ANY_NUMBER) for name in OF_VELOCITIES}
_ANY_LOADING, _POSITIVE_LOADING = Normal(0.0, 1.0), Normal(0.0, 1.0, low=0.0)


def _loading(name: str, own: Own, rows: Rows) -> Array:
    """Give each row its own series' coefficient."""
    (velocity,), indicators = own[OF_VELOCITIES[name].name], own[_OF_INDICATORS[name].name]
    if rows.traces is None:
        return velocity
    is_velocity = by_row(rows.traces.indicator < 0, own)
    return namespace(velocity, is_velocity).where(is_velocity, velocity, indicators[rows.traces.indicator])


def _loading_priors(scales: Scales, *names: str) -> dict[str, Prior]:
    velocities: dict[str, Prior] = {OF_VELOCITIES[name].name: Normal(0.0, scales.spread / 4) for name in names}
    return velocities | {_OF_INDICATORS[name].name: _ANY_LOADING for name in names}


@dataclass(frozen=True)
class IndicatorNoise(NoiseTerm):
    """The zero point and the jitter of each indicator, in each instrument and between each two of its steps."""

    variables = (
        Variable("indicator_offset", _SCATTER, "series", ANY_NUMBER),
        Variable("indicator_jitter", _SCATTER, "series", vanishes=True),
    )
    shared, correlated = True, True

    def priors(self, scales: Scales) -> dict[str, Prior]:
        return {"indicator_offset": Normal(0.0, 2.0), "indicator_jitter": ModifiedJeffreys(0.3, 5.0)}

    def _of_rows(self, name: str, own: Own, rows: Rows) -> Numbers:
        return 0.0 if rows.traces is None else by_row(rows.traces.series >= 0, own) * own[name][rows.traces.series]

    def mean(self, own: Own, rows: Rows) -> Numbers:
        return self._of_rows("indicator_offset", own, rows)

    def variance(self, own: Own, rows: Rows) -> Numbers:
        return self._of_rows("indicator_jitter", own, rows) ** 2


@dataclass(frozen=True)
class SharedSpots(NoiseTerm):
    """If `smooth`, spots grow and fade gradually, as under the quasi-periodic kernel, and so leave less noise between
    the harmonics. That takes two modes for each harmonic in place of one."""

    smooth: bool = True

    variables = (
        *(group[name] for group in (OF_VELOCITIES, _OF_INDICATORS) for name in ("value", "slope")),
        *QuasiPeriodic.variables[1:],
    )
    shared, period, correlated = True, "rotation", True
    # G could change its sign, or nearly shift in time, unseen. So it is defined as what the first indicator shows.
    first_entries: ClassVar[dict[str, Settled]] = {"indicator_value": _POSITIVE_LOADING, "indicator_slope": 0.0}

    @property
    def cost(self) -> float:  # type: ignore[override]
        return 220.0 if self.smooth else 90.0

    @property
    def strengths(self) -> tuple[str, ...]:
        return "activity_value", "activity_slope"

    def priors(self, scales: Scales) -> dict[str, Prior]:
        return QuasiPeriodic().priors(scales) | _loading_priors(scales, "value", "slope")

    def modes(self, own: Own, rows: Rows) -> list[Mode]:
        (period,), (decay,), (smoothness,) = own["rotation"], own["decay"], own["smoothness"]
        value, slope = _loading("value", own, rows), _loading("slope", own, rows) * period / TURN
        # The harmonics fade as those of the quasi-periodic kernel do, very nearly.
        parts = {order: namespace(period).exp(-2 * smoothness**2 * (order**2 - 1)) for order in range(1, 1 + HARMONICS)}
        sizes = {order: (part / sum(parts.values())) ** 0.5 for order, part in parts.items()}
        unit = [mode for n, size in sizes.items() for mode in self._harmonic(n, size, period, decay)]
        return [mode._replace(loading=mode.loading * value, slope=mode.loading * slope) for mode in unit]

    def _harmonic(self, order: int, size: Array, period: Array, decay: Array) -> list[Mode]:
        """The smooth one is exp(-x) (cos x + sin x) cos(2 pi order dt / period), where x is dt / decay."""
        if not self.smooth:
            return [harmonic(order, size, period, decay)]
        return [Mode(size / 2**0.5, 1 / decay, order / period + side / (TURN * decay), side) for side in (1.0, -1.0)]


@dataclass(frozen=True)
class SharedCycle(NoiseTerm):
    """An oscillator that forgets its phase within half of its period: smooth, and only roughly periodic."""

    variables = (OF_VELOCITIES["cycle"], _OF_INDICATORS["cycle"], Variable("cycle_time", "d"))
    shared, strength, correlated, cost = True, "activity_cycle", True, 15.0
    first_entries: ClassVar[dict[str, Settled]] = {"indicator_cycle": _POSITIVE_LOADING}

    def priors(self, scales: Scales) -> dict[str, Prior]:
        return _loading_priors(scales, "cycle") | {"cycle_time": LogUniform(100.0, 10_000.0)}

    def modes(self, own: Own, rows: Rows) -> list[Mode]:
        (period,) = own["cycle_time"]
        return [harmonic(1, _loading("cycle", own, rows), period, period / 2)]
