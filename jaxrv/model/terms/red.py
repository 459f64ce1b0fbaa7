"""Noise that wanders: red_amplitude^2 exp(-|dt| / red_time). Granulation, plage and magnetic cycles all look so."""

from dataclasses import dataclass

from jaxrv.model.defaults import Scales, Variable
from jaxrv.model.priors import LogUniform, Lomax, Prior
from jaxrv.model.terms.base import Rows
from jaxrv.model.terms.noise import Mode, NoiseTerm, Own

# Left free, red noise takes the place of giants with long periods. This prior has a median of 0.9 m/s, and puts 4% of
# stars above 5 m/s and 0.4% above 10.
_KNEE, _SHAPE = 10.0, 8.0


@dataclass(frozen=True)
class Red(NoiseTerm):
    variables = (Variable("red_amplitude", "m/s", vanishes=True), Variable("red_time", "d"))
    strength, correlated, cost = "red_amplitude", True, 3.0

    def priors(self, scales: Scales) -> dict[str, Prior]:
        amplitude = Lomax(max(_KNEE, scales.error), 2 * scales.spread, shape=_SHAPE)
        return {"red_amplitude": amplitude, "red_time": LogUniform(2.0, 3000.0)}

    def modes(self, own: Own, rows: Rows) -> list[Mode]:
        (amplitude,), (time,) = own["red_amplitude"], own["red_time"]
        return [Mode(amplitude, 1 / time)]
