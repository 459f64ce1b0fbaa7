"""What a fit of transits may leave: the signs of an eclipsing binary, and transit times that vary."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from jaxrv.data.light_curves import MINUTE, PPM
from jaxrv.model.parameters import Parameters
from jaxrv.model.photometry import boxes
from jaxrv.model.photometry.boxes import Flat
from jaxrv.model.photometry.transits import Transits
from jaxrv.orbits.conventions import TURN
from jaxrv.posterior.prior import time_of_phase
from jaxrv.search.checks import Check
from jaxrv.search.fits import Fit
from jaxrv.search.photometry.leftovers import Leftover

_LUCK = 1e-5  # the chance below which a test's failure is no accident
_SECOND_ECLIPSE = 7.0  # its signal-to-noise ratio, at any phase
_COLOUR = 3.0  # h c / (k T) over the wavelength, for 6000 K at 0.8 microns
_LEAST_SHIFT = 0.5 * MINUTE  # spots move a transit's middle by about as much


class Events(NamedTuple):
    """What each transit asks for, beside the fit."""

    turn: np.ndarray
    change: np.ndarray
    weight: np.ndarray

    def mean(self, which: np.ndarray) -> float:
        return float(np.average(self.change[which], weights=self.weight[which]))


def _events(transits: Transits, best: Parameters, slot: int, changed: Parameters | None) -> Events:
    """Fit each transit with one more column: the step to a `changed` draw, or else the transit's own shape."""
    planets, parts = {each: transits.planet(best, each) for each in transits.windows}, [np.empty((3, 0))]
    conjunction = transits.epoch + time_of_phase(best, True, 0.0)[0, slot]
    for curve in transits.curves:
        if near := curve.near:
            own = np.asarray(transits.near_rows(best, {slot: planets[slot]}, curve))
            column = (
                own
                if changed is None
                else transits.near_rows(best, {slot: transits.planet(changed, slot)}, curve) - own
            )
            pull = near.pull[:, None] - near.times(transits.near_rows(best, planets, curve))
            turn = np.rint((curve.given.time[near.rows] - conjunction) / best.period[0, slot])
            parts.append(np.array([turn, (column * pull)[:, 0], (column * near.times(column))[:, 0]]))
    turn, pull, weight = np.hstack(parts)
    turns, index = np.unique(turn, return_inverse=True)
    pull, weight = np.bincount(index, pull), np.bincount(index, weight)
    seen = weight > 1e-3 * weight.max(initial=0)
    return Events(turns[seen], pull[seen] / weight[seen], weight[seen])


def _odd_and_even(transits: Transits, best: Parameters, slot: int) -> Iterator[dict[str, object]]:
    """The depths must differ by more than their errors, and by more than those of one kind do among themselves."""
    depths = _events(transits, best, slot, None)
    if 0 < (odd := depths.turn % 2 == 1).sum() < len(odd):
        means = np.where(odd, depths.mean(odd), depths.mean(~odd))
        between, within = (
            depths.weight @ (means - depths.mean(odd | True)) ** 2,
            depths.weight @ (depths.change - means) ** 2,
        )
        if (
            chdtrc(1, between) < _LUCK
            and len(odd) > 3
            and fdtrc(1, len(odd) - 2, between / within * (len(odd) - 2)) < 1e3 * _LUCK
        ):
            yield {"sign": f"Its odd and even transits differ in depth by {np.ptp(means):.0%}"}


def _second_eclipse(transits: Transits, best: Parameters, slot: int, rows: Flat) -> Iterator[dict[str, object]]:
    """A planet too gives an eclipse, but at most that of a mirror and of a day side that keeps all its heat."""
    planet = transits.planet(best, slot)
    period, duration, distance = (float(x[0]) for x in (planet.period, planet.duration, planet.axis * (1 - planet.e)))
    turns = (rows.time - transits.epoch - time_of_phase(best, True, 0.0)[0, slot]) / period
    away = np.abs(turns - np.rint(turns)) * period > duration
    if away.sum() > 20 and np.ptp(rows.time) > period:
        box = boxes.boxes(
            Flat(*np.array(rows)[:, away]), np.array([period]), duration * np.array([0.5, 0.8, 1.3]), 5
        ).best
        brightest = (
            PPM
            * planet.ratio[0] ** 2
            * (distance**-2 + math.expm1(_COLOUR) / math.expm1(_COLOUR * min(distance, 1e3) ** 0.5))
        )
        if (
            box.gain > _SECOND_ECLIPSE**2
            and box.depth > 2 * brightest
            and len(np.unique(box.turns(rows.time[box.holds(rows.time)]))) > 1
        ):
            yield {"sign": f"It has a second eclipse of {box.depth:.0f} ppm, which is too deep for a planet"}


def _timing(transits: Transits, best: Parameters, slot: int) -> Iterator[dict[str, object]]:
    later = best._replace(phase=best.phase - TURN * _LEAST_SHIFT / best.period)
    shifts = _events(transits, best, slot, later)
    misfit, freedom = shifts.change**2 @ (1 / (1 + 1 / shifts.weight)), len(shifts.turn) - 2
    # One transit may have a glitch or a spot, so the worst is left out.
    worst = np.max(shifts.change**2 / (1 + 1 / shifts.weight), initial=0)
    if freedom > 1 and chdtrc(freedom - 1, misfit - worst) < _LUCK and misfit > 2 * freedom:
        yield {"minutes": math.sqrt(np.average(shifts.change**2, weights=shifts.weight)) * _LEAST_SHIFT / MINUTE}


def checks(fit: Fit) -> Iterator[Check]:
    """Probe the transits of a fit's best draw, if it has any."""
    for transits in (each for each in fit.problem.observations if isinstance(each, Transits)):
        best = fit.at_modes.take([0])
        left = [
            PPM * np.log(each.given.flux / transits.flux(best, each, each.given.time)[0]) for each in transits.curves
        ]
        rows = Flat.joined(
            [
                Leftover(each.given, each.own, own, each.own, spares_dips=False).flat
                for each, own in zip(transits.curves, left, strict=True)
            ]
        )
        for slot in transits.windows:
            period = float(best.period[0, slot])
            for facts in (*_odd_and_even(transits, best, slot), *_second_eclipse(transits, best, slot, rows)):
                yield Check("eclipsing binary", facts | {"period": period}, periods=(period,))
            yield from (Check("transit times", facts | {"period": period}) for facts in _timing(transits, best, slot))
