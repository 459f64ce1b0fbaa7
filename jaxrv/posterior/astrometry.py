"""The likelihood of the astrometry, for draws on the first axis. It takes NumPy or JAX arrays, and answers in kind."""

import numpy as np

from jaxrv import algebra
from jaxrv.kinds import Array
from jaxrv.model.datasets.base import Misfit
from jaxrv.model.datasets.sky import Sky
from jaxrv.model.terms.base import of_slot
from jaxrv.orbits.conventions import TURN, namespace
from jaxrv.orbits.sky import AU_A_DAY, Orbits, System
from jaxrv.posterior import marginal
from jaxrv.posterior.parameters import Parameters


def of_planets(theta: Parameters, name: str) -> Array:
    """Give a parameter that each companion has under astrometry, as (draw, companion)."""
    own = [theta.geometry[key] for slot in range(theta.planets) if (key := of_slot(name, slot)) in theta.geometry]
    return namespace(theta.period).concatenate([theta.period[..., :0], *own], -1)


def system_of(sky: Sky, theta: Parameters) -> System:
    xp, geometry = namespace(theta.period), theta.geometry
    angles = [xp.radians(of_planets(theta, name)) for name in ("inclination", "node")]
    elements = [values[:, : angles[0].shape[1]] for values in theta.orbits.values()]  # a program's idle slots have none
    acceleration = None
    if sky.slope is not None:
        tilt, angle = xp.radians(geometry["trend_tilt"]), xp.radians(geometry["trend_angle"])
        across = abs(theta.linear[:, sky.slope]) / AU_A_DAY * xp.tan(tilt)
        acceleration = across * xp.concatenate([xp.sin(angle), xp.cos(angle)], -1)
    flux_ratio = of_planets(theta, "flux_ratio") if of_slot("flux_ratio", 0) in geometry else None
    return System(
        Orbits._make(elements + angles), geometry["star_mass"], geometry["parallax"], flux_ratio, acceleration
    )


def misfits(sky: Sky, theta: Parameters) -> dict[str, Misfit]:
    system = system_of(sky, theta)
    return {name: kind.misfit(system, theta.geometry) for name, kind in sky.kinds.items()}


def _columns(misfit: Misfit) -> Array:
    xp = namespace(misfit.residual)
    linear = xp.broadcast_to(misfit.linear, (len(misfit.residual), *misfit.linear.shape))
    return xp.concatenate([linear, misfit.residual[:, None]], 1)


def of_misfit(misfit: Misfit) -> Array:
    """Give one kind's log-likelihood, with its linear parameters integrated out."""
    if len(misfit.linear):
        return marginal.log_likelihood(_columns(misfit), misfit.variance, misfit.share)
    terms = misfit.residual**2 / misfit.variance + namespace(misfit.variance).log(TURN * misfit.variance)
    return -(terms * misfit.share).sum(-1) / 2


def log_likelihood(sky: Sky, theta: Parameters) -> Array:
    xp, (first, *others) = namespace(theta.period), map(of_misfit, misfits(sky, theta).values())
    return xp.nan_to_num(sum(others, first), nan=-np.inf, neginf=-np.inf)


def left_over(misfit: Misfit) -> np.ndarray:
    """Give the residuals less the best linear terms, on the host."""
    if not len(misfit.linear):
        return np.asarray(misfit.residual)
    weighted = np.asarray(misfit.linear * (misfit.share / misfit.variance)[:, None])
    precision = np.asarray(marginal.precision(weighted @ misfit.linear.T))
    return misfit.residual - algebra.solve(precision, weighted @ misfit.residual[..., None])[..., 0] @ misfit.linear


def standardised(misfit: Misfit) -> np.ndarray:
    """Give what is `left_over` in units of its errors, with zeros for padding."""
    return left_over(misfit) * np.sqrt(misfit.share / misfit.variance)


def gains(sky: Sky, draws: Parameters) -> np.ndarray:
    """Give the log-likelihood that each companion's motion gains on average, over a star that it does not move."""
    sky, found = sky._replace(images=None), np.zeros(draws.planets)
    for slot in range(draws.planets * bool(sky.kinds)):
        still = draws._replace(k=draws.k * np.where(np.arange(draws.planets) == slot, 1e-12, 1))
        found[slot] = np.mean(log_likelihood(sky, draws) - log_likelihood(sky, still))
    return found
