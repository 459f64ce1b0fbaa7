"""Spots that turn with the star: two damped oscillators, at the rotation period and at half of it."""

from dataclasses import dataclass

from jaxrv.kinds import Values
from jaxrv.model.defaults import Scales, Variable
from jaxrv.model.priors import LogUniform, Prior, Uniform
from jaxrv.model.terms.base import Rows
from jaxrv.model.terms.noise import Mode, NoiseTerm, Own
from jaxrv.orbits.conventions import TURN

AMPLITUDE, PERIOD, DECAY = (
    Variable("amplitude", "m/s", vanishes=True),
    Variable("rotation", "d"),
    Variable("decay", "d"),
)
_SHARE = Variable("harmonic_share", domain=(0.0, 1.0), vanishes=True)
_LATITUDE = 1.15  # the factor by which the velocities' period may differ from the indicators'
_LIFETIME = (1.5, 100.0)  # of spots, in turns of the star


def usual_priors(scales: Scales) -> dict[str, Prior]:
    return {"amplitude": scales.amplitude, "rotation": LogUniform(5.0, 100.0), "decay": LogUniform(10.0, 500.0)}


def priors_near(period: float) -> dict[str, Prior]:
    """For a star whose indicators vary with this period."""
    rotation, decay = LogUniform(period / _LATITUDE, period * _LATITUDE), LogUniform(*(period * n for n in _LIFETIME))
    return {"rotation": rotation, "decay": decay}


def oscillators(amplitude: Values, period: Values, decay: Values, harmonic_share: Values) -> list[Mode]:
    return [
        Mode(amplitude * part**0.5, 1 / decay, order / period, period / (TURN * order * decay))
        for order, part in ((1, 1 - harmonic_share), (2, harmonic_share))
    ]


@dataclass(frozen=True)
class Rotation(NoiseTerm):
    variables = (AMPLITUDE, PERIOD, DECAY, _SHARE)
    strength, period, correlated, cost = "amplitude", "rotation", True, 8.0

    def priors(self, scales: Scales) -> dict[str, Prior]:
        return usual_priors(scales) | {"harmonic_share": Uniform(0.0, 1.0)}

    def at_period(self, period: float) -> dict[str, float]:
        return {"rotation": period, "decay": 2 * period, "harmonic_share": 0.5}

    def amplitude(self, own: Own, rows: Rows) -> Values:
        return own["amplitude"][0]

    def modes(self, own: Own, rows: Rows) -> list[Mode]:
        (period,), (decay,), (share,) = own["rotation"], own["decay"], own["harmonic_share"]
        return oscillators(self.amplitude(own, rows), period, decay, share)


@dataclass(frozen=True)
class Spots(Rotation):
    """With an amplitude for each instrument, since a spot's contrast depends on the wavelength and on the year."""

    variables = (Variable("rotation_amplitude", "m/s", "instrument", vanishes=True), PERIOD, DECAY, _SHARE)
    strength = "rotation_amplitude"

    def priors(self, scales: Scales) -> dict[str, Prior]:
        return super().priors(scales) | {"rotation_amplitude": scales.amplitude}

    def amplitude(self, own: Own, rows: Rows) -> Values:
        return own["rotation_amplitude"][rows.instrument]
