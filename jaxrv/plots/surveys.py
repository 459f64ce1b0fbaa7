"""Limits, plans and populations."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from jaxrv.orbits import masses
from jaxrv.plots import style

_LABELS = {"a": "Semi-major axis (au)", "period": "Period (d)", "k": "K (m/s)", "m_sin_i": "m sin i (Earth masses)"}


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


def _plain_ticks(axis: Axis) -> None:
    """Label a logarithmic axis as 0.1, 0.3, 1, and not in powers of ten."""
    decades = np.ptp(np.log10(axis.get_view_interval()))
    axis.set_major_locator(LogLocator(subs=(1, 2, 3, 5, 7) if decades < 1.2 else (1, 3) if decades < 4 else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("")


def occurrence(found: Any, axes: Axes | None = None) -> Axes:
    """The occurrence along a or the period, with its 68% and 95% bands, and each bin's count over its completeness."""
    axes, (along, density) = style.given_or_new(axes), found.curve
    lowest, low, middle, high, highest = 100 * np.quantile(density, [0.025, 0.16, 0.5, 0.84, 0.975], axis=0)
    axes.fill_between(along, lowest, highest, color=style.SKY, alpha=0.25, lw=0)
    axes.fill_between(along, low, high, color=style.SKY, alpha=0.5, lw=0)
    axes.plot(along, middle, color=style.BLUE, label="smooth fit")
    ends = np.reshape([(each["low"], each["high"]) for each in found.bins], (-1, 2)).T
    lower, median, upper = (
        100 * np.array([x["density"][end] for x in found.bins]) for end in ("lower", "median", "upper")
    )
    centre = np.sqrt(ends.prod(0))
    errors = {"xerr": np.abs(ends - centre), "yerr": [median - lower, upper - median]}
    axes.errorbar(centre, median, **errors, fmt="o", ms=4, lw=1, color="black", label="binned")
    name = next(iter(found.region.ends))
    axes.set(
        xscale="log",
        yscale="log",
        xlim=found.region.ends[name],
        ylim=(low.min() / 2, 2 * high.max()),
        xlabel=_LABELS[name],
    )
    axes.set_ylabel(f"Planets per 100 stars and unit of ln {'a' if name == 'a' else 'P'}")
    axes.legend(frameon=False, loc="upper left")
    _plain_ticks(axes.xaxis)
    _plain_ticks(axes.yaxis)
    return axes


def demographics(found: Any, figure: Figure | None = None) -> Figure:
    """The detected planets over the survey's mean completeness, and below them their `occurrence`."""
    figure = style.sized(figure, 7.0, 6.5)
    above, below = figure.subplots(2, sharex=True)
    (across, upward), survey = found.region.ends, found.map
    grid = [
        np.geomspace(low, high, count)
        for (low, high), count in zip(found.region.ends.values(), survey.completeness.shape, strict=True)
    ]
    shades = above.contourf(*grid, np.clip(survey.completeness.T, 0, 1), np.linspace(0, 1, 11), cmap="cividis")
    figure.colorbar(shades, ax=above, label="Completeness")
    for rows, face, label in ((survey.is_secure, style.RED, "companion"), (~survey.is_secure, "white", "doubtful")):
        x, y = (survey.signals[name][:, rows] for name in (across, upward))
        errors = {"xerr": np.diff(x, axis=0), "yerr": np.diff(y, axis=0)}
        if rows.any():
            above.errorbar(x[1], y[1], **errors, fmt="o", ms=4, lw=0.7, color=style.RED, mfc=face, label=label)
    if not survey.is_secure.all():
        above.legend(loc="lower right")
    above.set(yscale="log", ylim=found.region.ends[upward], ylabel=_LABELS[upward])
    _plain_ticks(above.yaxis)
    occurrence(found, below)
    return figure
