"""Spots that turn with the star: damped oscillators, at the rotation period and at its harmonics."""

from dataclasses import dataclass

from jaxrv.kinds import Array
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
EACH_AMPLITUDE = Variable("rotation_amplitude", "m/s", "instrument", vanishes=True)
_SHARE = Variable("harmonic_share", domain=(0.0, 1.0), vanishes=True)
LATITUDE = 1.15  # the factor by which the velocities' period may differ from the indicators'
_LIFETIME = (1.5, 100.0)  # of spots, in turns of the star
_OVERTONES = {
    1: (),
    2: (1.0,),
    4: (0.7, 0.2, 0.1),
}  # by the number of harmonics: how the higher ones divide their share


def usual_priors(scales: Scales) -> dict[str, Prior]:
    return {"amplitude": scales.amplitude, "rotation": LogUniform(5.0, 100.0), "decay": LogUniform(10.0, 500.0)}


def priors_near(period: float) -> dict[str, Prior]:
    """For a star whose indicators vary with this period."""
    rotation, decay = LogUniform(period / LATITUDE, period * LATITUDE), LogUniform(*(period * n for n in _LIFETIME))
    return {"rotation": rotation, "decay": decay}


def harmonic(order: int, amplitude: Array, period: Array, decay: Array) -> Mode:
    """Give a damped oscillator that turns `order` times in the period. Its skew gives it a derivative."""
    return Mode(amplitude, 1 / decay, order / period, period / (TURN * order * decay))


def oscillators(amplitude: Array, period: Array, decay: Array, share: Array, harmonics: int = 2) -> list[Mode]:
    parts = 1 - share, *(share * each for each in _OVERTONES[harmonics])
    return [harmonic(order, amplitude * part**0.5, period, decay) for order, part in enumerate(parts, 1)]


@dataclass(frozen=True)
class Rotation(NoiseTerm):
    harmonics: int = 2

    variables = (AMPLITUDE, PERIOD, DECAY, _SHARE)
    strength, period, correlated = "amplitude", "rotation", True

    @property
    def cost(self) -> float:  # type: ignore[override]
        return 2.0 * self.harmonics**2

    def priors(self, scales: Scales) -> dict[str, Prior]:
        return usual_priors(scales) | {"harmonic_share": Uniform(0.0, 1.0)}

    def amplitude(self, own: Own, rows: Rows) -> Array:
        return own["amplitude"][0]

    def modes(self, own: Own, rows: Rows) -> list[Mode]:
        (period,), (decay,), (share,) = own["rotation"], own["decay"], own["harmonic_share"]
        return oscillators(self.amplitude(own, rows), period, decay, share, self.harmonics)


@dataclass(frozen=True)
class Spots(Rotation):
    """With an amplitude for each instrument, since a spot's contrast depends on the wavelength and on the year."""

    variables = (EACH_AMPLITUDE, PERIOD, DECAY, _SHARE)
    strength = "rotation_amplitude"

    def priors(self, scales: Scales) -> dict[str, Prior]:
        return super().priors(scales) | {"rotation_amplitude": scales.amplitude}

    def amplitude(self, own: Own, rows: Rows) -> Array:
        return own["rotation_amplitude"][rows.instrument]
