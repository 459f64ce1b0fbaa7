"""The stages of a fit with astrometry, between the search of the velocities and the final run."""

from typing import NamedTuple

import numpy as np

from jaxrv.data.observations import RVData
from jaxrv.fitting import counts
from jaxrv.fitting.checkpoint import Checkpoint
from jaxrv.fitting.context import Context
from jaxrv.fitting.levels import Level, weigh_wells
from jaxrv.fitting.progress import Progress
from jaxrv.fitting.settings import Settings
from jaxrv.keys import Key
from jaxrv.model.problem import Problem
from jaxrv.posterior.parameters import Parameters
from jaxrv.sampling.evidence import Evidence
from jaxrv.search import counting, sky_scan, sky_search
from jaxrv.search.sky_search import Found
from jaxrv.search.starts import prior_sample

_LAPLACE_ERROR, _GRID_ERROR = 3.0, 1.0  # in log-evidence
_WORTH_SAMPLING = 0.0  # the log Bayes factor on the scan's grid. Below it a further companion is less likely than not.


class Joint(NamedTuple):
    context: Context
    level: Level
    levels: list[Level]  # with Gaia's epochs, of both kinds of data. Otherwise they are the velocities' own.


def _sampled(key: Key, found: Found, settings: Settings, checkpoint: Checkpoint) -> tuple[Context, Level]:
    problem, starts = sky_search.starts(found, key.generator())
    context, name, example = Context.of(problem, settings), f"sky{starts.wells.planets}", starts.wells
    if (level := checkpoint.load(name, Level(example, example, example, Evidence(0, 0, 0)))) is None:
        checkpoint.save(name, level := weigh_wells(key, context, starts))
    return context, level


def joined(
    key: Key,
    data: RVData,
    settled: Context,
    levels: list[Level],
    planets: int,
    checkpoint: Checkpoint,
    progress: Progress,
) -> Joint:
    """Go on from the velocities' `levels`, which have `planets` in the one that was chosen. There may be none."""
    assert data.astrometry is not None
    progress.placing()
    if data.astrometry.epochs is not None:
        return _Ladder(key, data, settled, levels[: planets + 2], planets, checkpoint).climbed()
    problem, random = sky_search.joint_problem(data, settled.problem, planets), key.generator()
    draws = levels[planets].draws if levels else _from_the_prior(problem, random)
    context, level = _sampled(key, sky_search.search(problem, draws, None, random), settled.settings, checkpoint)
    return Joint(context, level, levels or [*_ruled_out(level), level])


def _from_the_prior(problem: Problem, random: np.random.Generator) -> Parameters:
    return prior_sample(problem, len(problem.known), 256, random)._replace(geometry={})


def _ruled_out(level: Level) -> list[Level]:
    """An image rules out any smaller number of companions, whose evidences are therefore not weighed."""
    return [_cut(level, planets, Evidence(np.nan, np.nan, 0.0)) for planets in range(level.best.planets)]


def _cut(level: Level, planets: int, evidence: Evidence) -> Level:
    draws, best, wells = (each.pick(np.arange(planets)) for each in level[:3])
    return Level(draws, best, wells, evidence, sampled=False)


class _Ladder(NamedTuple):
    """Gaia's epochs can find companions by themselves, so each number of companions is weighed again with them."""

    key: Key
    data: RVData
    settled: Context
    velocities: list[Level]
    suggested: int  # the number that the velocities support
    checkpoint: Checkpoint

    def _search(self, planets: int, fewer: Found | None) -> Found:
        problem = sky_search.joint_problem(self.data, self.settled.problem, planets)
        random = self.key.fold("search", planets).generator()
        if self.velocities:
            draws = self.velocities[min(planets, len(self.velocities) - 1)].draws
        else:
            draws = fewer.held if fewer else _from_the_prior(problem, random)
        return sky_search.search(problem, draws, fewer, random)

    def _beyond(self, found: Found) -> tuple[float, sky_scan.Scan]:
        """Give the log Bayes factor for one more companion, from the epochs' grid and the velocities' own evidences."""
        scan, planets = sky_scan.scan(found.descent.problem, found.best), found.best.planets
        own = np.diff([level.evidence.value for level in self.velocities])[planets : planets + 1]
        return scan.log_bayes_factor + own.sum(), scan

    def climbed(self) -> Joint:
        problem, settings = self.settled.problem, self.settled.settings
        (least, most), certain = settings.counts(problem), counting.assumed_planets(problem)
        rungs = [self._search(certain, None)]
        while (planets := rungs[-1].best.planets) < most:
            if planets >= max(least, self.suggested) and self._beyond(rungs[-1])[0] < _WORTH_SAMPLING:
                break
            rungs.append(self._search(planets + 1, rungs[-1]))
            if planets >= max(least, self.suggested) and _score(rungs[-1]) < _score(rungs[-2]) + counting.SECURE_GAIN:
                break
        scores = np.array(list(map(_score, rungs)))
        ahead = scores > np.append(-np.inf, np.maximum.accumulate(scores)[:-1]) + 2 * counts.FAR_BEHIND
        first = int(np.flatnonzero(ahead)[-1])
        keys = [self.key.fold("level", place) for place in range(len(rungs))]
        sampled = [_sampled(*each, settings, self.checkpoint) for each in zip(keys[first:], rungs[first:], strict=True)]
        anchor = sampled[0][1]
        behind = [
            Evidence(anchor.evidence.value + each - scores[first], _LAPLACE_ERROR, 0.0) for each in scores[:first]
        ]
        levels = _ruled_out(anchor)[:certain] + [_cut(anchor, certain + n, each) for n, each in enumerate(behind)]
        levels += [level for _, level in sampled]
        if (
            len(levels) <= most
            and levels[-1].evidence.value > max(each.evidence.value for each in levels[certain:]) - 1
        ):
            levels.append(self._approximated(levels[-1], rungs[-1]))
        evidences, periods = [each.evidence.value for each in levels], [each.draws.period for each in levels]
        count = counting.worth_fitting(evidences, periods, least, sampled[0][0].problem.baseline)
        context, level = sampled[int(np.clip(count - certain - first, 0, len(sampled) - 1))]
        return Joint(context, level, levels)

    def _approximated(self, below: Level, found: Found) -> Level:
        """Give the level with one more companion, which the data do not ask for."""
        (gain, scan), planets = self._beyond(found), below.best.planets
        evidence = Evidence(below.evidence.value + gain, _GRID_ERROR, 0.0)
        period, k = scan.some(len(below.draws.period), self.key.fold("beyond").generator())
        if planets + 1 < len(self.velocities) and scan.log_bayes_factor < 0:  # then any hint is in the velocities
            period, k = (self.velocities[planets + 1].draws.orbits[name][:, -1] for name in ("period", "k"))
        draws = below.draws.adding(planets, period, k=k)
        return Level(draws, draws.take(0), draws.take([0]), evidence, sampled=False)


def _score(found: Found) -> float:
    return float(np.logaddexp.reduce(found.modes.log_evidence))
