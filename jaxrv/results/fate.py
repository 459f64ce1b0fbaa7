"""What becomes of an N-body fit's draws: which resonant angles librate, and how many systems survive."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxrv.fitting.pipeline import Outcome
from jaxrv.model.parameters import Parameters
from jaxrv.model.problem import Problem
from jaxrv.orbits import n_body
from jaxrv.orbits.conventions import YEAR, circular_mean, wrap
from jaxrv.posterior import dynamics, predict
from jaxrv.search import osculating

DRAWS = 128
LEG, _LEGS = 1000, 10  # orbits of the innermost planet that is integrated. The angles are judged over the first leg.
_SAMPLES = 2000  # of each angle
_NEAR, _HIGHEST_ORDER = 0.05, 5  # of a ratio of periods to a resonance; the reach falls with the square of the order
_LIBRATING = np.radians(170)  # the farthest that a librating angle strays from its centre


class Angle(NamedTuple):
    """A sum of whole multiples of the integrated planets' mean longitudes and longitudes of periastron."""

    name: str
    multiples: np.ndarray  # (2, planet)

    def of(self, state: n_body.System) -> np.ndarray:
        """(time, draw)."""
        return wrap(np.einsum("ap,atpd->td", self.multiples, n_body.elements(state)))


def resonance(ratio: float) -> tuple[int, int] | None:
    """The commensurability j:k of lowest order that two periods are near."""
    for order in range(1, _HIGHEST_ORDER + 1):
        k = max(round(order / max(ratio - 1, 1e-3)), 1)
        if np.gcd(k, order) == 1 and abs(ratio * k / (k + order) - 1) < _NEAR / min(order, 2 * k**2):
            return k + order, k
    return None


def angles(problem: Problem, best: Parameters) -> list[Angle]:
    """For each two neighbours: both angles of any resonance, and that between their periastra. Planets count from 1."""
    assert problem.dynamics is not None
    slots, found = list(problem.dynamics.slots), list[Angle]()
    outer_angle: np.ndarray | None = None
    numbers, unit = 1 + np.argsort(np.argsort(best.period))[slots], np.eye(len(slots), dtype=int)
    for inner, outer in itertools.pairwise(range(len(slots))):
        pair, before, outer_angle = f"{numbers[inner]} and {numbers[outer]}", outer_angle, None
        if near := resonance(best.period[slots[outer]] / best.period[slots[inner]]):
            j, k = near
            own = [np.array([j * unit[outer] - k * unit[inner], (k - j) * unit[each]]) for each in (inner, outer)]
            names = (f"{j}:{k} of planets {pair}, on the periastron of {numbers[each]}" for each in (inner, outer))
            found += map(Angle, names, own)
            outer_angle = own[1]
            if before is not None and not (before - own[0])[1].any():
                found.append(Angle(f"Laplace angle of planets {numbers[inner - 1]}, {pair}", own[0] - before))
        found.append(
            Angle(f"Between the periastra of planets {pair}", np.array([0 * unit[0], unit[outer] - unit[inner]]))
        )
    return found


def leg(problem: Problem, best: Parameters, samples: int = _SAMPLES) -> np.ndarray:
    assert problem.dynamics is not None
    return np.linspace(0, LEG * best.period[problem.dynamics.slots[0]], samples)


def _libration(name: str, values: np.ndarray, intact: np.ndarray) -> dict[str, Any]:
    centre = circular_mean(values)
    reach = np.abs(wrap(values - centre)).max(0)
    librating = intact & (reach < _LIBRATING)
    found: dict[str, Any] = {"name": name, "librating": float(librating.mean())}
    if librating.any():
        found["centre"] = float(np.degrees(circular_mean(centre[librating])))
        found["amplitude"] = float(np.degrees(np.median(reach[librating])))
    return found


def _scatter(problem: Problem, best: Parameters) -> float:
    return float(np.sqrt(np.mean(predict.residuals(problem, best) ** 2)))


def describe(outcome: Outcome, main_mode: Parameters) -> tuple[dict[str, Any], list[str]]:
    """The summary's `dynamics`, and warnings."""
    problem, best, choice = outcome.problem, outcome.best, outcome.choice
    assert problem.dynamics is not None and choice is not None and choice.keplerian is not None
    draws, step = main_mode.take(np.linspace(0, len(main_mode.k) - 1, DRAWS).astype(int)), problem.dynamics.step
    time = leg(problem, best)
    state, intact = dynamics.evolve(dynamics.at_epoch(problem, draws), time, step)
    librations = [_libration(angle.name, angle.of(state), intact) for angle in angles(problem, best)]
    for _ in range(_LEGS - 1):
        last = state._replace(position=state.position[:, -1], velocity=state.velocity[:, -1])
        state, still = dynamics.evolve(last, time[-1:], step)
        intact &= still
    error, years = osculating.step_error(problem, draws), _LEGS * time[-1] / YEAR
    found = {
        "planets": np.argsort(np.argsort(best.period))[list(problem.dynamics.slots)].tolist(),
        "log_evidence": choice.chosen.evidence._asdict(),
        "keplerian_log_evidence": choice.keplerian.evidence._asdict(),
        "rms": _scatter(problem, best),
        "keplerian_rms": _scatter(choice.keplerian.problem, choice.keplerian.best),
        "step": step,
        "step_error": error,
        "survival": {"share": float(intact.mean()), "years": years, "draws": DRAWS},
        "resonant_angles": librations,
    }
    warnings = [
        f"Halving the integrator's step moves the curve by {error:.2g} m/s, which is not far below the errors. The "
        "orbits may be chaotic within the span of the data."
    ] * (error > osculating.TOLERABLE * osculating.measurement_error(problem))
    warnings += [
        f"Only {intact.mean():.0%} of the draws survive {years:.0f} years. Stability is not imposed, so the true "
        "orbits probably lie in a small part of these intervals."
    ] * bool(intact.mean() < 0.5)
    return found, warnings
