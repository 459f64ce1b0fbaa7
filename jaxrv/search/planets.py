"""The search: add one planet after another, and keep the best hypothesis for each number of them."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxrv.keys import Key
from jaxrv.model.parameters import Parameters
from jaxrv.model.problem import Problem
from jaxrv.model.terms import NOISES
from jaxrv.search import counting, osculating
from jaxrv.search.fits import SAME_PERIOD, carried, checked
from jaxrv.search.hypotheses import Hypothesis, amended, likeliest, with_rows_mended, without_trend
from jaxrv.search.residuals import Linearised
from jaxrv.search.several import several_more
from jaxrv.search.terms import problem_with, widest_trend
from jaxrv.search.trials import from_each_rotation, reconsidered, scan, with_another_planet

DECISIVE = 40.0  # in log-evidence: the gain of a planet that no noise and no other term would mimic
_HOPELESS = 15.0  # and more than other terms would win back for a planet
_ALLOWED = 3.0  # and how far an orbit may lie behind the trend whose place it takes
_HARMONICS = np.array([2, 3, 4])
_SPIKE = 0.8  # the eccentricity above which an orbit can fit single nights


class Earlier(NamedTuple):
    """The best fit to nearly the same data, under nearly the same model."""

    problem: Problem
    best: Parameters
    is_recent: bool = False  # whether so little has changed that the rivals which it turned down need no new trial


def _planets(now: Hypothesis) -> int:
    return now.theta.planets


def _cycles_apart(problem: Problem, one: Parameters, other: Parameters) -> np.ndarray:
    """Say by how many cycles over the baseline each period differs between two fits."""
    return np.ptp(problem.baseline / np.sort([one.period, other.period]), axis=0)


def _alike(one: Hypothesis, other: Hypothesis) -> bool:
    """An open orbit has no period of its own to judge by."""
    is_closed = one.theta.period.max() < one.problem.baseline / 2
    return is_closed and bool((_cycles_apart(one.problem, one.theta, other.theta) < SAME_PERIOD).all())


def _has_periods_of(now: Hypothesis, other: Parameters) -> bool:
    return now.theta.planets == other.planets and bool((_cycles_apart(now.problem, now.theta, other) < 1).all())


def _harmonic_pairs(now: Hypothesis) -> list[tuple[int, int]]:
    """List the blind planets of which one has a half, a third or a quarter of the other's period."""
    cycles, blind = now.problem.baseline / now.theta.period, now.problem.interchangeable(now.theta.planets)
    return [
        (inner, outer)
        for inner, outer in itertools.permutations(np.flatnonzero(blind & (cycles > 1)).tolist(), 2)
        if np.abs(cycles[inner] - _HARMONICS * cycles[outer]).min() < SAME_PERIOD
    ]


class Search(NamedTuple):
    least: int  # planets
    most: int
    key: Key
    integrate_round: tuple[float, float] | None = None  # the star's mass and its error, if planets perturb each other
    thorough: bool = True  # whether each planet is also sought under other terms

    def run(self, found: Sequence[Hypothesis]) -> list[Hypothesis]:
        """Go on from hypotheses with 0, 1, ... planets, until one more is not supported."""
        found = list(found)
        while len(found) <= self.least or self._may_go_on(found):
            found.append(self._with_one_more(found[-1]))
        for propose in (self._with_several_more, self._with_a_pair_as_one) if self.thorough else ():
            rivals = [self._refined_if_leading(each, found) for each in propose(found)]
            found = self.with_rivals(found, rivals)
        for count in range(len(found) - 1, 0, -1):
            found[count - 1] = likeliest(found[count - 1], *self._with_one_fewer(found[count], found[count - 1]))
        return found

    def from_earlier(self, first: Hypothesis, earlier: Earlier) -> list[Hypothesis]:
        """Give hypotheses with 0, 1, ... of an earlier answer's planets. Only their terms are sought afresh."""
        best = earlier.best.pick(np.arange(min(earlier.best.planets, self.most)))
        trend = widest_trend(first.problem, first.asked, best) if earlier.problem.model.trend else ()
        start = carried(best.take(np.newaxis), earlier.problem, first.problem)
        now = first.with_terms(first.terms + trend, self.key, start)
        now = amended(now._replace(fit=checked(now.fit)), self.key)
        found = [now if earlier.is_recent else now._replace(fit=reconsidered(now.fit, self.key))]
        for slot in reversed(range(best.planets)):
            now = found[0].with_terms(found[0].terms, self.key, found[0].theta.without(slot).take(np.newaxis))
            is_hopeless = earlier.is_recent and now.score < found[0].score - DECISIVE
            found.insert(0, now if is_hopeless else amended(now, self.key))
        return found

    def secure(self, found: Sequence[Hypothesis]) -> int:
        """Count the planets that are each as sure as a companion must be."""
        scores = np.array([each.score for each in found]) - counting.SECURE_GAIN * np.arange(len(found))
        return self.least + int(np.argmax(scores[self.least :]))

    def contested(self, found: Sequence[Hypothesis], least: int) -> list[Hypothesis]:
        """Give the hypothesis with only those planets that no noise would mimic, and that with the secure ones."""
        top = self.secure(found)
        weak = [count for count in range(least, top) if found[count + 1].score < found[count].score + DECISIVE]
        return [found[count] for count in (*weak[:1], top)]

    def with_rivals(self, found: list[Hypothesis], rivals: list[Hypothesis]) -> list[Hypothesis]:
        """Keep the best for each number of planets. If a rival then leads, the search goes on from it."""
        by_count = itertools.groupby(sorted(found + rivals, key=_planets), _planets)
        merged = [likeliest(*each) for _, each in by_count]
        scores = [each.score for each in merged]
        for count in (counting.supported(scores, self.least), self.secure(merged)):
            if any(merged[count] is each for each in rivals):
                again = self._replace(thorough=False).run([*merged[:count], amended(merged[count], self.key)])
                return [likeliest(own, *merged[count : count + 1]) for count, own in enumerate(again)]
        return merged[: max(len(found), 1 + int(np.argmax(counting.count_probabilities(scores, self.least))))]

    def with_orbit_for_trend(self, found: list[Hypothesis]) -> list[Hypothesis]:
        """A trend only stands in for a companion. Where other data bear on its orbit and allow one, that is fitted."""
        count = self.secure(found)
        now = found[count]
        if not (now.problem.witnesses and now.has("trend")):
            return found
        again = self.run([*found[:count], without_trend(now, self.key)])
        return again if self.secure(again) > count and again[count + 1].score > now.score - _ALLOWED else found

    def _room(self, now: Hypothesis) -> int:
        """Count the further planets that may be sought."""
        counts = range(now.theta.planets + 1, self.most + 1)
        return sum(count == 1 or now.problem.nights > now.problem.free_parameters(count) for count in counts)

    def _may_go_on(self, found: list[Hypothesis]) -> bool:
        return self._room(found[-1]) > 0 and counting.worth_going_on([each.score for each in found], self.least)

    def _with_several_more(self, found: list[Hypothesis]) -> Iterator[Hypothesis]:
        """Seek planets that hide each other."""
        for now in self.contested(found, len(found[0].problem.known)) if len(found[0].problem.rv) else ():
            levels = several_more(now.fit.linear, self._room(now), likeliest(*found).score - now.score)
            if levels and not any(_has_periods_of(each, levels[-1].take(0)) for each in found):
                yield from (now.with_terms(now.terms, self.key, starts) for starts in levels)

    def _with_a_pair_as_one(self, found: list[Hypothesis]) -> Iterator[Hypothesis]:
        """An eccentric orbit that was first taken at a harmonic gains a second planet, which only corrects it."""
        now = found[self.secure(found)]
        for pair in _harmonic_pairs(now):
            rest = now.theta.pick(np.delete(np.arange(now.theta.planets), pair))
            yield now._replace(fit=with_another_planet(now.problem, rest, self.key))

    def _refined_if_leading(self, rival: Hypothesis, found: list[Hypothesis]) -> Hypothesis:
        is_leading = rival.score > likeliest(*found).score + 1  # by more than the error of a rough evidence
        return self._refined(rival, likeliest(*found[: rival.theta.planets])) if is_leading else rival

    def _with_one_more(self, now: Hypothesis) -> Hypothesis:
        """Add a planet. A trend, other terms or the want of a trend may hide it, so it is also sought under those."""
        slot, rivals = now.theta.planets, [now._replace(fit=from_each_rotation(now.fit, self.key))]
        rivals += with_rows_mended(now, self.key)
        noises = tuple(term for term in now.terms if term.name in (*NOISES, "correction"))
        # Each set of terms, with the log odds that its scan must show to be worth a fit.
        tried = {now.without("trend") + widest_trend(now.problem, now.asked, now.theta): _HOPELESS}
        tried |= dict.fromkeys([now.without("trend"), noises], -np.inf)
        for terms in (terms for terms in tried if terms != now.terms and self.thorough):
            problem = problem_with(now.problem, now.asked, terms)
            theta = carried(now.theta.take(np.newaxis), now.problem, problem).take(0)
            starts, odds = scan(Linearised(problem, theta).as_white(), slot)
            cycles = problem.baseline / starts.period[0, slot]
            apart = min(abs(cycles - problem.baseline / each.theta.period[slot]) for each in rivals)
            if odds[0] > tried[terms] and (apart > SAME_PERIOD or cycles < 2 or problem.witnesses):
                rivals.append(Hypothesis(now.asked, terms, with_another_planet(problem, theta, self.key)))
        plain = [each for each in rivals if now.has("trend") > each.has("trend")]
        if plain and slot < self.least and rivals[0].score < now.score + counting.SECURE_GAIN:
            return likeliest(*plain)  # a planet that was asked for has the first claim on a drift
        floor = min(now.score, likeliest(*rivals).score) - _HOPELESS
        rivals = sorted((each for each in rivals if each.score >= floor), key=lambda each: -each.score)
        # With the same orbits as a likelier rival, it would only be led to the same terms.
        distinct = [each for place, each in enumerate(rivals) if not any(_alike(each, x) for x in rivals[:place])]
        best = likeliest(*(amended(each, self.key) for each in distinct))
        return best if best.score < now.score and slot >= self.least else self._refined(best, now)

    def _refined(self, best: Hypothesis, fewer: Hypothesis) -> Hypothesis:
        """Seek each planet again; and integrate them, if that is asked and the latest is secure."""
        before, best = best.score, best._replace(fit=checked(reconsidered(best.fit, self.key)))
        if best.score > before + counting.SECURE_GAIN:  # some of its terms may have served only the worse orbits
            best = amended(best, self.key)
        if self.integrate_round and best.score > fewer.score + counting.SECURE_GAIN:
            return amended(osculating.integrated(best, self.integrate_round, self.key), self.key)
        return best

    def _with_one_fewer(self, more: Hypothesis, known: Hypothesis) -> list[Hypothesis]:
        """Drop the weakest planet. The terms or the orbits that came with it may suit the smaller number better."""
        theta, blind = more.theta, more.problem.interchangeable(more.theta.planets)
        slots = [
            slot
            for slot in range(more.problem.first_movable, theta.planets)
            if blind[slot] or slot == theta.planets - 1
        ]
        if not (slots and len(more.problem.rv)):
            return []
        fewer = theta.without(min(slots, key=lambda slot: more.fit.linear.without([slot]).chi_squared))
        is_needed = more.score > known.score + DECISIVE and theta.e[-1] < _SPIKE
        is_same = more.terms == known.terms and (_cycles_apart(more.problem, fewer, known.theta) < 1).all()
        start = fewer.take(np.newaxis)
        # If the other orbits suit the smaller number better than its own do, its climb had stopped short.
        if (is_needed or is_same) and not known.fit.is_below(carried(start, more.problem, known.problem)):
            return []
        return [amended(more.with_terms(more.terms, self.key, start), self.key)]
