"""Limits, plans and populations."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxrv.orbits import masses
from jaxrv.plots import style


def completeness(limits: Any, axes: Axes | None = None) -> Axes:
    """The share of injected planets recovered, from `jaxrv.limits`: against m sin i if it has the star's mass."""
    axes = style.given_or_new(axes)
    period, k, share = limits.grid()
    period, k = np.meshgrid(period, k)
    known = np.array([(each["period"], each["k"]) for each in limits.known]).reshape(-1, 2).T
    height, marks, label = k, known[1], "K (m/s)"
    if limits.star_mass is not None:
        height, marks, label = limits.mass(period, k), limits.mass(*known), "m sin i (Jupiter masses)"
        if np.median(height) < 1:
            earths = masses.EARTHS_PER_SUN / masses.JUPITERS_PER_SUN
            height, marks, label = earths * height, earths * marks, "m sin i (Earth masses)"
    axes.plot(known[0], marks, "o", color=style.RED, mec="white", zorder=3)
    for each, place in zip(limits.known, zip(known[0], marks, strict=True), strict=True):
        axes.annotate(style.as_text(each["name"]), place, xytext=(5, 5), textcoords="offset points", color=style.RED)
    shades = axes.contourf(period, height, np.clip(share, 0, 1), np.linspace(0, 1, 11), cmap="cividis")
    if share.min() < 0.5 < share.max():
        axes.contour(period, height, share, [0.5], colors="white", linewidths=1.2)
    axes.figure.colorbar(shades, ax=axes, label="Share recovered")
    axes.set(xscale="log", yscale="log", xlabel="Period (d)", ylabel=label)
    return axes


def plan(ranked: Any, axes: Axes | None = None) -> Axes:
    """The information expected from one more observation, from `jaxrv.plan`, with the listed times marked."""
    axes = style.given_or_new(axes)
    origin, label = style.time_axis(ranked.candidates[0])
    axes.plot(ranked.candidates - origin, ranked.candidate_bits, ".", ms=1.5, color=style.BLUE)
    axes.plot(ranked.time - origin, ranked.bits, "o", mfc="none", color=style.RED, label="best nights")
    axes.set(xlabel=label, ylabel="Expected information (bits)")
    axes.legend(frameon=False)
    return axes


def eccentricities(found: Any, axes: Axes | None = None) -> Axes:
    """The fitted Beta distribution and its 95% band, over a histogram of the best fits."""
    from scipy.stats import beta

    from jaxrv.model.priors import KIPPING_2013

    axes, e = style.given_or_new(axes), np.linspace(0.005, 0.995, 199)
    low, middle, high = np.quantile(beta.pdf(e, found.a[:, None], found.b[:, None]), [0.025, 0.5, 0.975], axis=0)
    axes.hist(found.best_fits, np.linspace(0, 1, 16).tolist(), density=True, color="0.85", label="best fits")
    axes.fill_between(e, low, high, color=style.SKY, alpha=0.5, lw=0)
    axes.plot(e, middle, color=style.BLUE, label=f"population of {len(found.best_fits)} planets")
    axes.plot(e, np.exp(KIPPING_2013.log_density(e)), "--", color=style.RED, label="Kipping (2013)")
    axes.set(xlim=(0, 1), ylim=(0, 1.3 * high[4:-4].max()), xlabel="Eccentricity", ylabel="Probability density")
    axes.legend(frameon=False)
    return axes


def occurrence(found: Any, axes: Axes | None = None) -> Axes:
    """The posterior of the occurrence rate, beside the rate before the correction for completeness."""
    axes = style.given_or_new(axes)
    axes.hist(found.rate, 50, density=True, color=style.SKY, label="corrected for completeness")
    axes.axvline(found.detected / found.stars, color=style.RED, ls="--", label="as detected")
    axes.set(xlabel="Planets per star", ylabel="Probability density")
    axes.legend(frameon=False)
    return axes
