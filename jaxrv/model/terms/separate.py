"""Gaussian processes that differ between instruments: in amplitude, or wholly, as RadVel's do."""

from dataclasses import dataclass

from jaxrv.kinds import Array
from jaxrv.model.defaults import Scales, Variable
from jaxrv.model.priors import LogUniform, Prior
from jaxrv.model.terms import rotation
from jaxrv.model.terms.base import Rows
from jaxrv.model.terms.noise import Mode, NoiseTerm, Own


@dataclass(frozen=True)
class Celerite(NoiseTerm):
    """amplitude^2 exp(-dt / decay) [cos(2 pi dt / rotation) + 1 + aperiodic] / (2 + aperiodic).

    This is the rotation kernel of Foreman-Mackey et al. (2017), whose B is amplitude^2 and whose C is `aperiodic`.
    """

    variables = (rotation.AMPLITUDE, rotation.PERIOD, rotation.DECAY, Variable("aperiodic", vanishes=True))

    def priors(self, scales: Scales) -> dict[str, Prior]:
        return rotation.usual_priors(scales) | {"aperiodic": LogUniform(0.01, 100.0)}

    def modes(self, own: Own, rows: Rows) -> list[Mode]:
        (amplitude,), (period,), (decay,), (aperiodic,) = (own[variable.name] for variable in self.variables)
        wave = amplitude / (2 + aperiodic) ** 0.5
        return [Mode(wave * (1 + aperiodic) ** 0.5, 1 / decay), Mode(wave, 1 / decay, 1 / period)]


@dataclass(frozen=True)
class Separate(NoiseTerm):
    """A kernel whose first variable is its amplitude. The instruments have one amplitude each, unless it is `tied`.

    If they are not `independent`, they all see one process, each at its own amplitude.
    """

    kernel: NoiseTerm
    tied: bool
    independent: bool = True

    period, correlated, dense, cost = "rotation", True, True, 20.0

    @property
    def variables(self) -> tuple[Variable, ...]:  # type: ignore[override]
        return rotation.AMPLITUDE if self.tied else rotation.EACH_AMPLITUDE, *self.kernel.variables[1:]

    @property
    def strength(self) -> str:  # type: ignore[override]
        return self.variables[0].name

    def priors(self, scales: Scales) -> dict[str, Prior]:
        return self.kernel.priors(scales) | {self.strength: scales.amplitude}

    def matrix(self, own: Own, left: Rows, right: Rows) -> Array:
        amplitudes = own[self.strength]
        shape = self.kernel.matrix(own | {"amplitude": amplitudes[:1] * 0 + 1}, left, right)
        scale = amplitudes[0] ** 2 if self.tied else amplitudes[left.instrument][:, None] * amplitudes[right.instrument]
        return scale * shape * (left.instrument[:, None] == right.instrument if self.independent else 1)
