"""Weigh each number of planets under a model of its own, with nothing left open, so that it could be stored."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jaxrv.fitting.job import Job
from jaxrv.fitting.settings import Settings
from jaxrv.keys import Key
from jaxrv.model.closing import closed
from jaxrv.model.parameters import Parameters, concatenate
from jaxrv.model.priors import Prior
from jaxrv.model.problem import Problem
from jaxrv.model.specification import Model
from jaxrv.posterior import labels
from jaxrv.posterior.density import Density
from jaxrv.posterior.prior import prior_sample
from jaxrv.posterior.space import Space
from jaxrv.sampling.evidence import Evidence, Weighed, weigh
from jaxrv.sampling.mixture import Mixture
from jaxrv.sampling.points import Points
from jaxrv.sampling.proposal import Proposal
from jaxrv.search.fits import Fit, checked, climbed, log_evidence_of_indicators
from jaxrv.search.hypotheses import Hypothesis
from jaxrv.search.periodogram import periodogram, warp_from
from jaxrv.search.residuals import Linearised

FAR_BEHIND = 12.0  # in log odds. A number of planets that is further behind has under 1e-5 of the probability.
_GROUP, _KEPT = 400, 4000  # draws
_CROWDED = 3  # periods among a planet's modes, from which more may lie beyond the list
_ROAMING_SHARE = 0.25
# For an evidence at the default error. Work is in Kepler solves.
_WORK, _LEAST_DRAWS, _MOST_DRAWS = 3e7, 12_000, 30_000


class Count(NamedTuple):
    """One number of planets: its model's density, a proposal that fits that, and what they give."""

    density: Density
    weighed: Weighed
    evidence: Evidence  # of the velocities given any indicators
    draws: Parameters
    best: Parameters  # the highest mode
    log_odds: float = 0.0  # of the terms that its model was given
    precise: bool = True

    @property
    def problem(self) -> Problem:
        return self.density.problem

    @property
    def score(self) -> float:
        return float(np.nan_to_num(self.evidence.value, nan=-np.inf) + self.log_odds)


def cost_per_draw(problem: Problem, planets: int) -> float:
    """In Kepler solves, roughly. Budgets count this and not seconds, so that a seed repeats its result."""
    rows = len(problem.table.values) + sum(each.cost for each in problem.observations)
    steps = problem.baseline / problem.dynamics.step + len(problem.rv) if problem.dynamics else 0
    return (
        200 + rows * (planets + 1 + problem.noise.cost * (1 + problem.noise.dense * rows / 50)) + 10 * planets * steps
    )


def settled(now: Hypothesis, model: Model, key: Key) -> Fit:
    """Fit a hypothesis again under its closed model. From here on no default enters: what is weighed can be stored."""
    problem = now.problem.under(model)
    problem = problem.under(closed(problem, now.theta.planets))
    return checked(now.fit.under(problem, key))


def _roaming(fit: Fit, draws: Parameters, slot: int, key: Key) -> tuple[np.ndarray, list[Parameters]]:
    """Spread a planet along its periodogram, as it is and as one too faint to see, whose evidence lies in no peak.

    Beside a faint one, all else is as it would be without it: the noise, above all, has then taken its signal.
    Also give the periods at even quantiles of that periodogram, which become its coordinate's scale.
    """
    problem, count, others, place = fit.problem, len(draws.period), draws.without(slot), slot
    prior, random, scanned = problem.orbit(slot).period, key.fold("roaming", slot).generator(), fit.theta
    assert isinstance(prior, Prior)
    if problem.interchangeable(draws.planets)[slot:].all():
        without = climbed(problem, others.take([0]))
        others, scanned, place = without.around(0, count, random), without.theta, draws.planets - 1
        others = others.take(np.arange(count) % len(others.period))
    left = Linearised(problem, scanned).seeking(place)
    warp = warp_from(periodogram(problem, left, prior), prior)
    own = prior_sample(problem, draws.planets, count, random).pick([slot]).map(np.ravel)
    period = np.interp(random.random(count), np.linspace(0, 1, len(warp)), warp)
    faint = np.exp(random.normal(size=count)) / left.weight.sum() ** 0.5 * np.maximum(period / problem.baseline, 1)
    elements = own.orbits | own.extras | {"period": period}
    return warp, [
        others.adding(slot, **elements | {"k": faint}),
        draws.replacing(slot, **elements | {"k": draws.k[:, slot]}),
    ]


def _traded(problem: Problem, draws: Parameters, random: np.random.Generator) -> list[Parameters]:
    """Red noise that forgets within days is nearly a jitter, so the two trade along an arc. Give draws at its ends."""
    red, share = draws.noise["red_amplitude"], random.random((len(draws.period), 1))
    time, total = prior_sample(problem, 0, len(red), random).noise["red_time"], np.hypot(draws.noise["jitter"], red)
    most = total.min(1, keepdims=True) * (1 - 0.3 * share)
    white = {"jitter": total, "red_amplitude": red * share / 3, "red_time": time}
    quick = {"jitter": np.sqrt(total**2 - most**2), "red_amplitude": most, "red_time": time**0.2 * time.min() ** 0.8}
    return [draws._replace(noise=draws.noise | each) for each in (white, quick)]


def first_proposal(
    problem: Problem,
    groups: list[Parameters],
    weights: np.ndarray,
    settings: Settings,
    random: np.random.Generator,
    warps: dict[int, np.ndarray] | None = None,
    labelled: list[Parameters] | None = None,
) -> tuple[Density, Proposal]:
    """Give coordinates that suit these groups of draws, and a proposal with a component for each group."""
    space = Space(problem, concatenate(groups), labelled=concatenate(labelled or groups), warps=warps)
    assert space.anchors is not None
    points = [space.encode(labels.relabel(space.anchors, group), random) for group in groups]
    density = Density(space, "float32" if settings.precision == "mixed" else "float64")
    return density, Proposal.of(Mixture.of_groups(points, weights), space.blocks)


def weighed(fit: Fit, weak: list[int], error: float, job: Job, patience: float = 1.0) -> Count:
    """Weigh a fit to this error. The planets in the `weak` slots may be absent, so their whole priors are covered."""
    problem, planets, key = fit.problem, fit.theta.planets, job.key
    random = key.fold("count", planets).generator()
    groups, warps = [fit.around(mode, _GROUP, random) for mode in range(len(fit.modes.height))], {}
    at_modes, spread = list(groups), list[Parameters]()
    for slot, periods in enumerate(fit.at_modes.period.T):
        roams = slot in weak or len(np.unique(np.round(problem.baseline / periods))) >= _CROWDED
        if (
            roams
            and isinstance(problem.orbit(slot).period, Prior)
            and not problem.orbit(slot).timed
            and len(problem.rv)
        ):
            warps[slot], spread = _roaming(fit, groups[0], slot, key)
            groups += spread
    groups += _traded(problem, groups[0], random) if "red_amplitude" in problem.noise_entries else []
    if problem.witnesses:  # they may leave a planet's extras open, or have modes that no start reached
        spare = prior_sample(problem, planets, len(groups[0].period), random)
        groups.append(groups[0]._replace(extras=spare.extras))
        for slot in weak:
            own = spare.pick([slot]).map(np.ravel)
            spread = [groups[0].replacing(slot, **own.orbits, **own.extras)]
            groups += spread
    weights = np.append(softmax(fit.modes.log_mass), np.full(len(groups) - len(fit.modes.height), _ROAMING_SHARE))
    # The last planet that roams is the faintest. It must choose its label last, or it would displace the others.
    density, proposal = first_proposal(problem, groups, weights, job.settings, random, warps, at_modes + spread)
    name, blank = f"count{planets}-{error}-{patience}-{fit.modes.height[0]:.6f}", np.empty(0)
    found = job.checkpoint.load(name, Weighed(Evidence(0, 0, 0), proposal, Points(blank, blank, blank), blank))
    if found is None:
        budget = patience * np.clip(_WORK / cost_per_draw(problem, planets), _LEAST_DRAWS, _MOST_DRAWS)
        found = weigh(density, proposal, error, int(budget * (Settings.evidence_error / error) ** 2), random)
        job.checkpoint.save_now_and_then(name, found, last=True)
    evidence = found.evidence._replace(value=found.evidence.value - log_evidence_of_indicators(problem, key))
    return Count(density, found, evidence, density.parameters(found.some(_KEPT, key.generator()).record), fit.theta)
