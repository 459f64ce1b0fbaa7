"""The summary: quantities within the main mode, each planet's standing, and the warnings."""

import string
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxrv.fitting.choice import Choice
from jaxrv.fitting.counts import Count
from jaxrv.fitting.pipeline import Outcome
from jaxrv.fitting.production import DISAGREEMENT, R_HAT, shortfall
from jaxrv.model.astrometry import sky
from jaxrv.model.parameters import Parameters
from jaxrv.model.photometry.transits import OF_EACH
from jaxrv.model.priors import Prior
from jaxrv.model.problem import Problem
from jaxrv.posterior.variables import entry_names
from jaxrv.prose import series
from jaxrv.results import transits
from jaxrv.results.reasons import of_check
from jaxrv.sampling.diagnostics import Diagnosis
from jaxrv.sampling.evidence import HEAVY_TAIL
from jaxrv.search import counting, interactions, verdicts
from jaxrv.search.aliases import Aliases
from jaxrv.search.residuals import Linearised

_MOST_SORTED = 400_000
_NEGLIGIBLE = 0.03  # an error in ln Z so small that the largest weights hold little of the sum
_SEEN_ELSEWHERE = 6.0  # the signal-to-noise ratio in another observation, from which no fault of the velocities matters


def quantity(values: np.ndarray) -> dict[str, float]:
    lower, median, upper = np.quantile(values, [0.158655, 0.5, 0.841345]).tolist()
    return {"median": median, "lower": lower, "upper": upper}


def quantities(
    problem: Problem, variables: dict[str, np.ndarray], main: np.ndarray, slots: np.ndarray
) -> dict[str, Any]:
    """Every variable's median and interval over the draws `main`, laid out as in summary.json."""
    rows = np.flatnonzero(main)
    rows = rows[:: 1 + 2 * (len(rows) // (2 * _MOST_SORTED))]
    names = entry_names(problem, variables["period"].shape[1])
    groups: dict[str, dict] = {dimension: {label: {} for label in labels} for dimension, labels in names.items()}
    single: dict[str, dict] = {"trend": {}, "noise": {}} | ({"astrometry": {}} if problem.data.astrometry else {})
    of_star = {}
    for name, values in variables.items():
        if name in (each.name for each in sky.VARIABLES if not each.dimension):
            single["astrometry"][name] = quantity(values[rows])
        elif name.startswith((*OF_EACH, "star_density", "star_radius")):
            of_star[name] = quantity(values[rows])
        elif name in problem.dimensions:
            for entry, column in zip(groups[problem.dimensions[name]].values(), values.T, strict=True):
                if not np.isnan(column[0]):  # as is a true mass, for a planet with no inclination
                    entry[name] = quantity(column[rows])
        elif name in (each.name for dataset in problem.datasets for each in dataset.variables):
            for place in np.flatnonzero(slots == 0):
                groups["planet"][place][name] = quantity(values[rows])
        elif name == "inclination":
            for planet in groups["planet"].values():
                planet[name] = quantity(90 - np.abs(90 - values[rows]))
        elif name != "star_mass":  # its posterior is nearly its prior
            single["noise" if name in problem.noise_entries else "trend"][name] = quantity(values[rows])
    for name, own in groups["drifting"].items():
        groups["instrument"][name] |= own
    planets = list(groups["planet"].values())
    steps = [
        {"instrument": step.instrument, "time": step.time, "size": groups["step"][step.label]["step_size"]}
        for step in problem.model.steps
    ]
    by_name = {"instruments": groups["instrument"], "indicators": groups["indicator"], "seasonal": groups["wave"]}
    by_name |= {"activity": groups["activity"] | groups["series"]} if problem.indicators else {}
    single |= {name: of_star[name] for name in ("star_density", "star_radius") if name in of_star}
    single |= {"light_curves": transits.describe(problem, of_star)} if problem.data.light_curves else {}
    return {"planets": planets, **by_name, **single, "steps": steps}


def names(problem: Problem, slots: np.ndarray) -> list[str]:
    """Name the companions in these slots. Those that the model does not name take the free letters in turn."""
    given = [
        problem.orbit(slot).planet.name or "B" * (slot == 0 and any(kind.singled_out for kind in problem.kinds))
        for slot in slots.tolist()
    ]
    free = (letter for letter in string.ascii_lowercase[1:] if letter not in given)
    return [name or next(free) for name in given]


def candidates(choice: Choice) -> list[dict[str, Any]]:
    """Describe the signals that are named and not fitted."""
    found = []
    for period, k, probability, under_white in choice.candidates:
        reason = "It is less likely than not" if probability < 0.5 else "It stands only together with another signal"
        if under_white:
            reason = "Under white noise it would be claimed, but the star's noise can explain it as well"
        reasons = [f"{reason}: its probability is {probability:.2f}."]
        found.append({"period": quantity(period), "k": quantity(k), "probability": probability, "reasons": reasons})
    return found


def _doubts(problem: Problem, best: Parameters, slots: list[int]) -> dict[int, list[str]]:
    """What could fake a signal in the velocities cannot also move the star on the sky."""
    found = {
        slot: [x for each in problem.observations for x in each.doubts(best, slot)] for slot in range(best.planets)
    }
    if len(problem.rv):
        elsewhere = sum((each.signal_to_noise(best) for each in problem.observations), np.zeros(best.planets))
        linear = Linearised(problem, best)
        for slot in (slot for slot in slots if elsewhere[slot] < _SEEN_ELSEWHERE):
            found[slot] += verdicts.doubts(verdicts.signal_in(linear, slot))
    return found


def standings(outcome: Outcome, choice: Choice, period: np.ndarray, modes: Aliases, typical: Parameters) -> list[dict]:
    """Give each slot's probability, aliases and verdict."""
    problem, counts, best = outcome.problem, choice.counts, outcome.best
    # The noise at the maximum can lie far out in a skewed posterior.
    best = best._replace(noise={name: np.median(values, 0) for name, values in typical.noise.items()})
    evidences, assumed = [each.score for each in counts], counting.assumed_planets(problem)
    by_count = counting.count_probabilities(evidences, assumed)
    found, counted, by_alias = [], best.planets, counting.periods_by_alias(period, modes)
    chances = counting.signal_probabilities(
        by_alias, best.k, [each.draws for each in counts], by_count, problem.baseline
    )
    doubts = _doubts(problem, best, [slot for slot in range(assumed, counted) if modes.located[slot]])
    for slot, (listed, probability) in enumerate(zip(by_alias, chances.tolist(), strict=True)):
        shares = np.array([len(each) for each in listed]) / len(period)
        total, medians = choice.chosen.evidence.value, np.array([np.median(each) for each in listed])
        aliases = [
            {"period": float(median), "probability": float(share), "log_evidence": float(total + np.log(share))}
            for median, share in zip(medians[1:], shares[1:], strict=True)
        ]
        reasons, suspicions = [], doubts.get(slot, [])
        faults = [x for x in choice.account.checks if x.undermines(medians[0], best.k[slot], problem.baseline)]
        if faults:
            suspicions = [text for text in suspicions if not any(x.name in ("sign", "unit") for x in faults)]
            suspicions += [f"It may rest on a fault that the residuals show. {of_check(each)}" for each in faults]
        if slot >= assumed:
            if probability < counting.SECURE:
                reasons.append(
                    f"Its probability is {min(probability, 0.989):.3f}, and a companion needs {counting.SECURE}."
                )
            if not modes.located[slot]:
                reasons.append("The data do not fix its period, so its figures span many aliases.")
            elif verdicts.ambiguous(medians, shares):
                reasons.append(f"Its period is ambiguous: the one given holds {shares[0]:.0%} of the probability.")
            if counting.too_few_nights(problem, counted) and probability < counting.SURE_OF_FEW:
                reasons.append("There are too few points to decide.")
        reasons += suspicions
        verdict = "doubtful" if reasons else "companion"
        if slot >= assumed and not reasons and shares[0] < verdicts.SETTLED:
            reasons.append(
                "Its period is not settled, and is less certain than its error says: the one given holds "
                f"{shares[0]:.0%} of the probability."
            )
        is_open = bool(modes.located[slot] and medians[0] > problem.baseline)
        if is_open:
            reasons.append(
                f"The orbit is open: it is longer than the {problem.baseline:.0f} d that the data span, "
                "so its period, K and e depend on the priors."
            )
        standing = {"probability": 1.0 if slot < assumed else probability, "verdict": verdict, "reasons": reasons}
        found.append(standing | {"suspect": bool(suspicions), "open": is_open, "aliases": aliases})
    return found


def _hint(choice: Choice) -> list[str]:
    """Give word of a further planet that is likelier than not, though no one period for it is."""
    problem, planets = choice.chosen.problem, choice.planets
    evidences = [each.score for each in choice.counts]
    probability = counting.count_probabilities(evidences, counting.assumed_planets(problem))[planets + 1 :].sum()
    return [
        f"There is a hint of one more signal, with a probability of {probability:.2f}, but no one period for it is "
        f"likelier than not. --planets {planets + 1} fits it."
    ] * bool(probability > 0.5)


def _evidence_warnings(counts: Sequence[Count], planets: int) -> Iterator[str]:
    close = [each.precise and abs(each.score - counts[planets].score) < 10 for each in counts]
    for count, (_, error, shape) in enumerate(each.evidence for each in counts):
        named = f"The evidence for {count} planet{'s' * (count != 1)}"
        if shape > HEAVY_TAIL and error > _NEGLIGIBLE and close[count] and sum(close) > 1:
            yield (
                f"{named} rests on a few large weights (its Pareto k is {shape:.2f}, above {HEAVY_TAIL}), so its "
                f"error of {error:.2f} may be too small. Repeat the fit with another seed to check it."
            )
        elif error > 0.5 and close[count] and sum(close) > 1:
            yield f"{named} is uncertain by {error:.1f}, in its logarithm."


def interaction_warnings(outcome: Outcome, slots: list[int]) -> list[str]:
    """Of a Keplerian fit, for the strongest pair among the planets in these slots."""
    problem, best, star = outcome.problem, outcome.best, (outcome.settings.star_mass or (1.0,))[0]
    if problem.dynamics or problem.singled_out or problem.witnesses:
        return []
    pairs = interactions.perturbations(problem, best, slots, star)
    advice = "" if outcome.settings.star_mass else " and --star-mass"
    felt = [(curve.std(), pair) for pair, curve in pairs.items() if interactions.beyond_the_errors(problem, curve)]
    return [
        f"The planets at {best.period[inner]:.4g} and {best.period[outer]:.4g} d would perturb each other by more than "
        f"the errors, round a star of {star:g} times the Sun's mass. That can bias these orbits, and pass for noise "
        f"or for further planets. Fit them with --dynamics n-body{advice}."
        for _, (inner, outer) in sorted(felt)[-1:]
    ]


def search_warnings(outcome: Outcome, choice: Choice, draws: Parameters) -> list[str]:
    problem, settings, planets = outcome.problem, outcome.settings, draws.planets
    warnings = []
    if counting.too_few_nights(problem, max(planets, 1)):
        unit = "nights and positions" if problem.witnesses else "nights"
        warnings.append(
            f"Too few points to decide how many planets there are: {problem.nights} {unit} for "
            f"{problem.free_parameters(max(planets, 1))} parameters. The intervals still hold for the model that was "
            "fitted, but they depend on its priors."
        )
    if settings.planets == "auto" and planets == settings.max_planets:
        warnings.append(f"The search stopped at its limit of {planets} planets. Raise --max-planets to look for more.")
    warnings += [*_hint(choice), *_evidence_warnings(choice.counts, planets)]
    bounded = [
        (n, getattr(problem.orbit(s), n), getattr(draws, n)[:, s]) for s in range(planets) for n in ("period", "k")
    ]
    for name, entries in problem.noise_entries.items():
        bounded += [(name, entry.prior, values) for entry, values in zip(entries, draws.noise[name].T, strict=True)]
    for name, prior, values in bounded:
        if isinstance(prior, Prior) and name in ("period", "k", "jitter", "amplitude", "rotation"):
            lower, upper = np.quantile(values, [0.16, 0.84])
            for end in (prior.low, prior.high):
                if (
                    end > 0
                    and abs(np.median(values) - end) < 0.7 * (upper - lower)
                    and np.ptp(prior.cdf([lower, upper])) < 0.1
                ):
                    warnings.append(
                        f"{name} presses against its prior's limit of {end:.5g}, so the limit shapes the answer."
                    )
    return warnings


def convergence(diagnoses: dict[str, Diagnosis], ess: int) -> dict[str, Any]:
    """The verdict on the chains. A failure names its worst parameter and the next step."""
    sizes = [min(each.ess_bulk, each.ess_tail) for each in diagnoses.values()]
    failed = sorted(
        (name for name in diagnoses if shortfall(diagnoses[name], ess) > 1),
        key=lambda name: -shortfall(diagnoses[name], ess),
    )
    advice = None
    if failed:
        worst = diagnoses[failed[0]]
        size = min(worst.ess_bulk, worst.ess_tail)
        faults = [f"r_hat is {worst.r_hat:.3f}"] * (worst.r_hat > R_HAT)
        faults += [f"its effective sample size is {size:.0f} of {ess}"] * (size < ess)
        faults += ["the two halves of the chains disagree on it"] * (worst.disagreement > DISAGREEMENT)
        advice = (
            f"Not converged: for {failed[0]}, {series(faults)}"
            + f" ({len(failed) - 1} more parameters fail too)" * (len(failed) > 1)
            + f". Try --ess {4 * ess}, which allows a longer run; or fewer planets, or narrower priors on that one."
        )
    return {
        "converged": not failed,
        "min_ess": int(min(sizes, default=0)),
        "max_r_hat": max((each.r_hat for each in diagnoses.values()), default=1.0),
        "advice": advice,
        "diagnostics": {
            name: {key: float(value) for key, value in each._asdict().items()} for name, each in diagnoses.items()
        },
    }
