"""The final run: chains go on from the search's proposal, until their draws can be trusted."""

import math
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from jaxrv import runtime
from jaxrv.fitting.counts import cost_per_draw
from jaxrv.fitting.job import Job
from jaxrv.fitting.settings import Settings
from jaxrv.keys import Key
from jaxrv.model.parameters import Parameters
from jaxrv.posterior.density import Density
from jaxrv.posterior.variables import entry_names, to_variables
from jaxrv.sampling.diagnostics import Diagnosis, diagnose, examined
from jaxrv.sampling.evidence import Weighed
from jaxrv.sampling.jumps import Jumps
from jaxrv.sampling.points import Points
from jaxrv.search.aliases import find_aliases

R_HAT = 1.0095  # so that it prints below the 1.01 of Vehtari et al. (2021)
DISAGREEMENT = 5.0  # between the two halves of the chains, in Monte Carlo errors
TYPICAL_DRAWS = 20_000  # enough to find aliases and medians
_LEAST_ESS_PER_CHAIN = 130  # which `R_HAT` needs
_CHAINS, _ESS_PER_CHAIN = (16, 64, 256), 250  # the least, the least for a hard posterior, and the most
_HARD = 0.125  # the efficiency below which a posterior is hard. A chain that sticks does less harm among many.
_FIRST_THIN = 12  # the most steps for a draw that a run starts with
_COPIES = 7  # of the draws, that are held at once while a result is made and stored
_WORTH_A_REPAIR = 1.3  # a run that must grow by more than this factor first repairs its proposal
_BUDGET = 1000  # steps, for each effective draw that is wanted
_WORTH_A_CALL = 4e5  # Kepler solves: the host's part of a move costs nearly half as much
_FIRST_LEG, _GROWTH = 40_000, 1.6  # steps in all: early legs are short, so repairs come soon
_LEAST_IN_A_LEG, _LEAST_JUDGED = 32, 16  # draws of each chain
_MOST_DRAWS, _MOST_IN_A_LEG = 32_000, 4_000_000  # that are stored, unless the ess needs more
Self = TypeVar("Self")


class Sampler(Protocol):
    """Chains that can go on, and be repaired. The first half are independent of the second."""

    @property
    def size(self) -> int: ...

    def advanced(self: Self, density: Density, draws: int, thin: int, key: Key) -> tuple[Self, Points, np.ndarray]:
        """Also give their next draws, and whether each had just moved, as (draw, chain)."""

    def repaired(self: Self, draws: Points, key: Key) -> Self: ...


class Run(NamedTuple):
    sampler: Sampler
    record: np.ndarray  # (draw, chain, entry)
    accepted: np.ndarray
    thin: int  # steps for each draw
    wanted: int  # draws in the next leg
    budget: int  # steps, for each chain
    spent: int = 0
    legs: int = 0
    nearest: float = math.inf  # the least factor by which it has been too short

    def keeping(self, draws: slice) -> "Run":
        return self._replace(record=self.record[draws], accepted=self.accepted[draws])


def begun(density: Density, weighed: Weighed, ess: int, count: int | None, key: Key) -> Run:
    """Start chains at draws from the weighted sample. That sample also says how long they must run."""
    efficiency, width = weighed.efficiency, weighed.points.record.shape[1]
    least = _CHAINS[efficiency < _HARD]
    usual = np.clip(ess // _ESS_PER_CHAIN, least, _CHAINS[-1]) if runtime.on_cpu() else _CHAINS[-1]
    count = 2 * -(-(count or int(usual)) // 2)
    batch = int(_WORTH_A_CALL / cost_per_draw(density.problem, density.space.planets))
    sampler = Jumps(weighed.proposal, weighed.some(count, key.generator()), batch)
    thin = min(round(0.5 / efficiency + 0.5), _FIRST_THIN)
    wanted = 1.3 * max(ess / count, _LEAST_ESS_PER_CHAIN) / max(efficiency * thin, 0.35)
    check_memory(max(wanted * count, 1.3 * ess), width)
    record, accepted = np.empty((0, count, width)), np.empty((0, count), bool)
    budget = _BUDGET * max(ess // count, Settings.ess // min(count, least))
    return Run(sampler, record, accepted, thin, int(wanted), budget)


def check_memory(draws: float, width: int) -> None:
    runtime.check_memory(_COPIES * 8 * draws * width, "Ask for a smaller ess, or for fewer walkers.")


def spaced(draws: Parameters) -> Parameters:
    """Keep enough to be typical, spread over draws and chains alike."""
    count = len(draws.period)
    return draws if count <= TYPICAL_DRAWS else draws.take(np.random.default_rng(0).integers(count, size=TYPICAL_DRAWS))


def diagnoses(density: Density, record: np.ndarray) -> dict[str, Diagnosis]:
    """Judge each parameter that varies, under its name in the stored result."""
    problem, (length, width, size) = density.problem, record.shape
    draws = density.parameters(record[:, examined(length, width)].reshape(-1, size))
    typical = spaced(draws)
    typical = typical.take(find_aliases(typical.period, problem.baseline).main)
    order, names = np.argsort(np.median(typical.period, 0), kind="stable"), entry_names(problem, draws.planets)
    columns: dict[str, np.ndarray] = {}
    for name, values in to_variables(problem, draws, typical, order).items():
        labels = [f"{name}[{label}]" for label in names[problem.dimensions[name]]] if values.ndim > 1 else [name]
        columns |= dict(zip(labels, np.atleast_2d(values.T), strict=True))
    # A parameter that is fixed, or follows from fixed ones, varies by rounding at most.
    varying = {name: x for name, x in columns.items() if np.ptp(x) > 1e-14 * np.abs(x[0])}
    found = runtime.side_by_side(lambda values: diagnose(values.reshape(length, -1), width), varying.values())
    return dict(zip(varying, found, strict=True))


def shortfall(diagnosis: Diagnosis, ess: int) -> float:
    """Say how many times longer the run must be for this parameter. It is at most 1 if that has converged."""
    size = min(diagnosis.ess_bulk, diagnosis.ess_tail)
    return max(ess / size, (diagnosis.r_hat - 1) / (R_HAT - 1), diagnosis.disagreement / DISAGREEMENT)


def _worst(found: dict[str, Diagnosis], ess: int) -> float:
    return max((shortfall(each, ess) for each in found.values()), default=0)


def _judged(density: Density, run: Run, latest: int, ess: int) -> tuple[Run, dict[str, Diagnosis]]:
    """A chain sticks where the proposal is too thin, and that spoils a run for long after the repair.

    So the earlier draws become warm-up, if the `latest` alone are worth more than all of them together.
    """
    found = diagnoses(density, run.record)
    if _worst(found, ess) > _WORTH_A_REPAIR and _LEAST_JUDGED <= latest < len(run.record):
        alone = diagnoses(density, run.record[-latest:])
        if _worst(alone, ess) < _worst(found, ess):
            return run.keeping(slice(-latest, None)), alone
    return run, found


def _advanced(density: Density, run: Run, ess: int, key: Key) -> tuple[Run, Points]:
    """Run the next leg, and thin the draws if they have become too many. Also give that leg's own draws."""
    count = run.sampler.size
    longest = min(_FIRST_LEG * _GROWTH**run.legs * max(ess / Settings.ess, 1) / run.thin, _MOST_IN_A_LEG) / count
    wanted = max(min(run.wanted, int(longest)), _LEAST_IN_A_LEG)
    sampler, draws, accepted = run.sampler.advanced(density, wanted, run.thin, key.fold("leg", run.legs))
    record = np.concatenate([run.record, draws.record]) if len(run.record) else draws.record  # a copy is dear
    accepted = np.concatenate([run.accepted, accepted])
    spent = run.spent + wanted * run.thin
    run = run._replace(sampler=sampler, record=record, accepted=accepted, wanted=0, legs=run.legs + 1, spent=spent)
    while run.accepted.size > max(_MOST_DRAWS, 2.5 * ess, _LEAST_IN_A_LEG * count):
        run = run.keeping(slice(1 - len(run.record) % 2, None, 2))._replace(thin=2 * run.thin)
    return run, draws


def until_converged(density: Density, run: Run, job: Job, key: Key) -> tuple[Run, dict[str, Diagnosis]]:
    """Go on in legs until all parameters pass, or the budget cannot suffice. Each leg has a key, so it can resume."""
    checkpoint, ess = job.checkpoint, job.settings.ess
    run = checkpoint.load("chains", run) or run
    if not run.wanted:  # it had ended before it was interrupted
        return run, diagnoses(density, run.record)
    while True:
        thin, (run, draws) = run.thin, _advanced(density, run, ess, key)
        run, found = _judged(density, run, len(draws.record) * thin // run.thin, ess)
        factor = _worst(found, ess)
        run = run._replace(nearest=min(run.nearest, factor))
        job.progress.sampling(1 / max(factor, 1))
        # Repairs may gain much early on, and little later. At half of its budget, a run may be eight times too short.
        if factor <= 1 or run.nearest * (run.spent / run.budget) ** 3 > 1:
            checkpoint.save_now_and_then("chains", run, last=True)
            return run, found
        # A shortfall mostly comes from a few heavy draws, whose harm falls as the square of the run's length.
        wanted = min(len(run.record) * (1.1 * factor**0.5 - 1), (_GROWTH - 1) * run.spent / run.thin)
        run = run._replace(wanted=math.ceil(wanted))
        if factor > _WORTH_A_REPAIR:
            run = run._replace(sampler=run.sampler.repaired(draws, key.fold("repair", run.legs)))
        checkpoint.save_now_and_then("chains", run)
