"""The parameters under the names and conventions that users see, and back."""

import math

import numpy as np

from jaxrv.model.coordinates import time_of_phase
from jaxrv.model.parameters import Parameters
from jaxrv.model.problem import Problem
from jaxrv.model.space import gaussian_stand_in
from jaxrv.orbits.conventions import TURN, circular_mean, conjunction_anomaly, wrap

ORBITAL = ("period", "k", "e", "omega", "t_periastron", "t_conjunction")
# The dimension that each variable runs over. The others are single numbers.
DIMENSIONS = dict.fromkeys((*ORBITAL, "m_sin_i", "a", "mass_ratio"), "planet") | {
    "offset": "instrument",
    "jitter": "instrument",
    "coefficient": "indicator",
}
UNITS = (
    dict.fromkeys(("period", "t_periastron", "t_conjunction", "rotation", "decay"), "d")
    | dict.fromkeys(("k", "offset", "jitter", "amplitude"), "m/s")
    | {"omega": "rad", "slope": "m/s/d", "curvature": "m/s/d^2", "coefficient": "m/s per unit"}
    | {"m_sin_i": "M_Jup", "a": "au"}
)


def to_variables(problem: Problem, draws: Parameters, typical: Parameters) -> dict[str, np.ndarray]:
    """Each variable with draws first. Angles and times are unwrapped about those of the `typical` draws,
    so that ordinary statistics of them are circular ones."""
    orbits = [problem.orbit(slot) for slot in range(draws.planets)]
    circular = np.array([orbit.e == 0 and not isinstance(orbit.omega, float) for orbit in orbits], bool)

    def conventional(theta: Parameters) -> Parameters:
        # A circular orbit has no periastron, so it is put at conjunction.
        omega = np.where(circular, math.pi / 2, theta.omega)
        return theta._replace(omega=omega, phase=theta.phase + (theta.omega - omega))

    draws, typical = conventional(draws), conventional(typical)
    centre = circular_mean(typical.omega)
    centre += np.median(wrap(typical.omega - centre), 0)
    variables = {"period": draws.period, "k": draws.k, "e": draws.e, "omega": wrap(draws.omega, centre % TURN)}
    for name, conjunction in (("t_periastron", False), ("t_conjunction", True)):
        anomaly = (conjunction_anomaly(typical.e, typical.omega) if conjunction else 0) - typical.phase
        near = np.median(typical.period * wrap(anomaly, circular_mean(anomaly)), 0) / TURN
        for slot, orbit in enumerate(orbits):
            if orbit.timed == name:
                near[slot] = gaussian_stand_in(orbit.timing)[0] - problem.epoch
        variables[name] = problem.epoch + time_of_phase(draws, conjunction, near)
        for slot, orbit in enumerate(orbits):
            if orbit.timed == name and isinstance(orbit.timing, float):
                variables[name][:, slot] = orbit.timing  # exactly, without rounding
    for names, values in ((problem.linear_names, draws.linear), (problem.noise_names, draws.noise)):
        for name in dict.fromkeys(names):
            first = names.index(name)
            variables[name] = values[:, first : first + names.count(name)] if name in DIMENSIONS else values[:, first]
    return variables


def from_variables(problem: Problem, variables: dict[str, np.ndarray]) -> Parameters:
    period, k, e, omega, t_periastron = (variables[name] for name in ORBITAL[:5])
    linear, noise = (
        np.column_stack([variables[name] for name in dict.fromkeys(names)])
        for names in (problem.linear_names, problem.noise_names)
    )
    return Parameters(period, k, e, omega, wrap(TURN * (problem.epoch - t_periastron) / period), linear, noise)


def entry_names(problem: Problem, planets: int) -> dict[str, list]:
    """The labels along each dimension."""
    return {"planet": list(range(planets)), "instrument": problem.data.instruments, "indicator": problem.regressors}
