"""The parameters under the names and conventions that users see, and back."""

import math

import numpy as np

from jaxrv.model.problem import Problem
from jaxrv.model.variables import DIMENSIONS
from jaxrv.orbits.conventions import TURN, circular_mean, conjunction_anomaly, wrap
from jaxrv.posterior.coordinates import time_of_phase
from jaxrv.posterior.parameters import Parameters
from jaxrv.posterior.space import gaussian_stand_in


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
    return variables | other_variables(problem, draws)


def other_variables(problem: Problem, theta: Parameters) -> dict[str, np.ndarray]:
    """Give the linear, geometric and noise variables, for one draw or many, in NumPy or JAX."""
    names = [column.entry.variable.name for column in problem.columns]
    found = {name: theta.linear[..., np.flatnonzero(np.array(names) == name)] for name in names}
    found |= {name: theta.geometry[name] for name in problem.geometry}
    found |= {name: theta.noise[name] for name in problem.noise_entries}
    return {name: values if name in DIMENSIONS else values[..., 0] for name, values in found.items()}


def from_variables(problem: Problem, variables: dict[str, np.ndarray]) -> Parameters:
    orbits = {name: variables[name] for name in ("period", "k", "e", "omega")}
    phase = wrap(TURN * (problem.epoch - variables["t_periastron"]) / variables["period"])
    names = dict.fromkeys(column.entry.variable.name for column in problem.columns)
    noise, geometry = (
        {name: np.column_stack([variables[name]]) for name in group}
        for group in (problem.noise_entries, problem.geometry)
    )
    linear = np.column_stack([variables[name] for name in names])
    return Parameters(**orbits, phase=phase, linear=linear, noise=noise, geometry=geometry)


def entry_names(problem: Problem, planets: int) -> dict[str, list]:
    """The labels along each dimension."""
    labels: dict[str, list] = {"planet": list(range(planets)), "indicator": [], "step": [], "wave": [], "drifting": []}
    for entry in (column.entry for column in problem.columns if column.entry.variable.dimension):
        labels.setdefault(str(entry.variable.dimension), []).append(entry.label)
    return labels
