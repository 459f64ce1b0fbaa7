"""The parameters under the names and conventions that users see, and back."""

import math

import numpy as np

from jaxrv import runtime
from jaxrv.model.defaults import gaussian_stand_in
from jaxrv.model.parameters import Parameters
from jaxrv.model.problem import Problem
from jaxrv.orbits.conventions import TURN, circular_mean, conjunction_anomaly, wrap
from jaxrv.posterior.prior import time_of_phase

_AT_A_TIME = 16_384  # draws: their temporary arrays then stay in the processor's cache


def to_variables(
    problem: Problem, draws: Parameters, typical: Parameters, order: np.ndarray | slice = slice(None)
) -> dict[str, np.ndarray]:
    """Give each variable with draws first, and with the planets in this `order`.

    Angles and times are unwrapped about those of the `typical` draws, so that ordinary statistics of them are
    circular ones.
    """
    orbits = [problem.orbit(slot) for slot in range(draws.planets)]
    circular = np.array([orbit.e == 0 and not isinstance(orbit.omega, float) for orbit in orbits], bool)

    def conventional(theta: Parameters) -> Parameters:
        # A circular orbit has no periastron, so it is put at conjunction.
        omega = np.where(circular, math.pi / 2, theta.omega)
        return theta._replace(omega=omega, phase=theta.phase + (theta.omega - omega))

    typical, near = conventional(typical), {}
    centre = circular_mean(typical.omega)
    centre += np.median(wrap(typical.omega - centre), 0)
    for name in ("t_periastron", "t_conjunction"):
        anomaly = (conjunction_anomaly(typical.e, typical.omega) if name == "t_conjunction" else 0) - typical.phase
        near[name] = np.median(typical.period * wrap(anomaly, circular_mean(anomaly)), 0) / TURN
    for slot, orbit in enumerate(orbits):
        if orbit.timed:
            near[orbit.timed][slot] = gaussian_stand_in(orbit.timing)[0] - problem.epoch

    variables = {name: np.empty(draws.period.shape) for name in ("period", "k", "e", "omega", *near)}

    def fill(start: int) -> None:
        some = conventional(draws.take(rows := slice(start, start + _AT_A_TIME)))
        found = {"period": some.period, "k": some.k, "e": some.e, "omega": wrap(some.omega, centre % TURN)}
        found |= {name: problem.epoch + time_of_phase(some, name == "t_conjunction", near[name]) for name in near}
        for slot, orbit in enumerate(orbits):
            if orbit.timed and isinstance(orbit.timing, float):
                found[orbit.timed][:, slot] = orbit.timing  # exactly, without rounding
        for name, values in found.items():
            variables[name][rows] = values[:, order]

    runtime.side_by_side(fill, range(0, len(draws.period), _AT_A_TIME))
    others = other_variables(problem, draws).items()
    return variables | {name: x[:, order] if problem.dimensions.get(name) == "planet" else x for name, x in others}


def other_variables(problem: Problem, theta: Parameters) -> dict[str, np.ndarray]:
    """Give the linear, geometric and noise variables, for one draw or many, in NumPy or JAX."""
    names = [column.entry.variable.name for column in problem.columns]
    found = {name: theta.linear[..., np.flatnonzero(np.array(names) == name)] for name in names}
    found |= {name: theta.geometry[name] for name in problem.geometry}
    found |= {variable.name: theta.extras[variable.name] for variable, _ in problem.blind.extras}
    found |= {name: theta.noise[name] for name in problem.noise_entries}
    return {name: values if name in problem.dimensions else values[..., 0] for name, values in found.items()}


def from_variables(problem: Problem, variables: dict[str, np.ndarray]) -> Parameters:
    orbits = {name: variables[name] for name in ("period", "k", "e", "omega")}
    phase = wrap(TURN * (problem.epoch - variables["t_periastron"]) / variables["period"])
    names = dict.fromkeys(column.entry.variable.name for column in problem.columns)
    noise = {name: np.column_stack([variables[name]]) for name in problem.noise_entries}
    geometry = {name: np.column_stack([variables[name]]) for name in problem.geometry}
    # What a planet lacks, such as a transit's depth, is stored as NaN and stands as zero.
    extras = {each.name: np.nan_to_num(variables.get(each.name, phase)) for each, _ in problem.blind.extras}
    linear = np.column_stack([phase[:, :0], *(variables[name] for name in names)])
    return Parameters(**orbits, phase=phase, linear=linear, noise=noise, geometry=geometry, extras=extras)


def entry_names(problem: Problem, planets: int) -> dict[str, list]:
    """The labels along each dimension."""
    labels: dict[str, list] = {"planet": list(range(planets)), "indicator": [], "step": [], "wave": [], "drifting": []}
    for entry in (column.entry for column in problem.columns if column.entry.variable.dimension):
        labels.setdefault(str(entry.variable.dimension), []).append(entry.label)
    return labels | problem.noise_labels
