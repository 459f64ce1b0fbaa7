"""One of RadVel's planets, in any of its bases, as one of ours."""

import math
from typing import Any

import numpy as np

from jaxrv.from_radvel.priors import LOG, ROOT, SAME, Translator
from jaxrv.model.defaults import LARGEST_K, Scales, gaussian_stand_in, likely_range
from jaxrv.model.priors import Beta, Normal, Settled, Uniform
from jaxrv.model.terms.keplerian import Planet

_LARGEST_E = 0.99  # RadVel's solver treats any larger one as this
_CYCLES = 2  # that a free period may gain or lose over the data, and still be the planet that it started as
_LONGEST_PERIOD = 100  # baselines
_FAR_ORBITS, _FAR_DAYS = 1000, 30_000  # beyond the data, from where a time is moved to them
_LEAST_K = 1e-3  # errors: a prior that is flat in log K needs a lower end


def planet(given: Translator, setup: Any, number: int, scales: Scales, lost: list[str]) -> Planet:
    """Translate a planet. Whatever cannot be carried over is added to `lost`."""
    basis = given.parameters.basis.name.split()
    size, clock = ("logper", LOG) if "logper" in basis else ("per", SAME)
    start, drift = clock.ours(given.value(f"{size}{number}")), _CYCLES / scales.baseline
    near = 1 / (1 / start + drift), 1 / max(1 / start - drift, 1 / max(_LONGEST_PERIOD * scales.baseline, 10 * start))
    fields: dict[str, Any] = {"period": given.settled(f"{size}{number}", near, (near[0] / 100, math.inf), clock)}

    time, timed = (f"tc{number}", "t_conjunction") if "tc" in basis else (f"tp{number}", "t_periastron")
    fields[timed] = given.settled(time, (given.value(time) - start / 2, given.value(time) + start / 2))

    time_of_data = np.asarray(setup.data["time"], float)
    turns = _turns_to(time_of_data, gaussian_stand_in(fields[timed])[0], start)
    if turns:
        fields[timed] = _moved(fields[timed], fields["period"], turns)
        lost.append(
            f"{time} lies {abs(turns)} orbits from the data. "
            + (
                "Its period does not keep the phase that far, so the phase is free."
                if fields[timed] is None
                else "It was moved there."
            )
        )
    # With a loose phase, a negative K is only a copy of a positive one, half a turn on.
    phased = fields[timed] is not None and np.ptp(likely_range(fields[timed])) < 0.99 * start
    positive = any(number <= each.num_planets for each in given.of_kind("PositiveKPrior"))
    largest = LARGEST_K * scales.spread
    if "logk" in basis:
        fields["k"] = given.settled(f"logk{number}", (_LEAST_K * scales.error, largest), scale=LOG)
    else:
        least = -largest if phased and not positive else 0.0
        fields["k"] = given.settled(f"k{number}", (least, largest), (least, largest))

    fields |= _shape(given, number, basis, lost)
    for each in given.of_kind("SecondaryEclipsePrior"):
        if each.planet_num == number and not isinstance(fields["e"], float):
            eclipse, turns = Normal(float(each.ts), float(each.ts_err)), _turns_to(time_of_data, float(each.ts), start)
            fields["t_eclipse"] = _moved(eclipse, fields["period"], turns) if turns else eclipse
    if radius := (known := getattr(setup, "planet", {})).get(f"rp{number}"):
        error = known.get(f"rp_err{number}")
        fields["radius"] = Normal(float(radius), float(error)) if error else float(radius)
    name = (getattr(setup, "planet_letters", None) or {}).get(number)
    return Planet(name=None if name is None else str(name), **fields)


def _turns_to(times: np.ndarray, time: float, period: float) -> int:
    """Count the orbits from a time to the middle of the data, if it lies far outside them."""
    gap = times.mean() - time
    return round(gap / period) if abs(gap) > np.ptp(times) + min(_FAR_ORBITS * period, _FAR_DAYS) else 0


def _moved(time: Settled, period: Settled, turns: int) -> Settled | None:
    """Give the prior of a time so many orbits later, or None if the period's own error has lost it by then."""
    (middle, width), (length, error) = gaussian_stand_in(time), gaussian_stand_in(period)
    if (width := math.hypot(width, turns * error)) > length / 4:
        return None
    return Normal(middle + turns * length, width) if width else middle + turns * length


def _shape(given: Translator, number: int, basis: list[str], lost: list[str]) -> dict[str, Any]:
    """Give the priors of e and omega."""
    limits = [dict(zip(x.planet_list, x.upperlims, strict=True)) for x in given.of_kind("EccentricityPrior")]
    allowed = 0.0, float(min([_LARGEST_E, *(each.get(number, 1) for each in limits)]))
    if "w" in basis:
        name, scale, angle = (*(("se", ROOT) if "se" in basis else ("e", SAME)), given.value(f"w{number}"))
        e = given.settled(f"{name}{number}", allowed, allowed, scale)
        omega = given.settled(f"w{number}", (angle - math.pi, angle + math.pi))
        return {"e": e, "omega": None if e == 0 and not isinstance(omega, float) else omega}
    rooted = "secosw" in basis
    pair = [f"{'s' * rooted}e{wave}w{number}" for wave in ("cos", "sin")]
    if not any(map(given.varies, pair)):
        x, y = (given.settled(name, (-1, 1)) for name in pair)
        assert isinstance(x, float) and isinstance(y, float)
        return {"e": math.hypot(x, y) ** (1 + rooted), "omega": math.atan2(y, x)}
    if not all(map(given.varies, pair)):
        lost.append(f"Only one of {pair[0]} and {pair[1]} is fixed, which jaxrv cannot do. Both are free in the model.")
    if not rooted:  # a uniform disc of e (cos, sin) omega
        return {"e": Beta(2.0, 1.0, *allowed)}
    named = zip(("sqrt_e_cos_omega", "sqrt_e_sin_omega"), pair, strict=True)
    further = {ours: given.settled(x, (-1, 1), (-1, 1)) for ours, x in named if given.varies(x) and given.has_prior(x)}
    return {"e": Uniform(*allowed), **further}
