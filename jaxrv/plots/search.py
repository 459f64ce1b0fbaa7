"""How the planets were found."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, NullLocator

from jaxrv.errors import InputError
from jaxrv.model.priors import LogUniform
from jaxrv.model.terms.regressors import usable
from jaxrv.orbits.conventions import YEAR
from jaxrv.plots import style
from jaxrv.posterior.covariance import Independent
from jaxrv.results.fitted import HasFit
from jaxrv.search.periodogram import periodogram, window
from jaxrv.search.residuals import Residuals

_PIXELS = 1500
_FALSE_ALARMS = {0.1: ":", 0.01: "--", 0.001: "-"}  # and the line that marks each
_SIDEREAL_DAY = 0.99726957


def _spectrum(axes: Axes, frequency: np.ndarray, height: np.ndarray, colour: str) -> None:
    """The highest value in each pixel, so that thinning hides no peak."""
    place = np.log(frequency / frequency[0]) * _PIXELS // (np.log(frequency[-1] / frequency[0]) + 1e-9)
    starts = np.unique(place, return_index=True)[1]
    axes.plot(1 / frequency[starts], np.maximum.reduceat(height, starts), color=colour, lw=0.7)
    axes.set_ylim(0, 1.4 * height.max() + 1e-9)


def _share_periods(panels: list[Axes], shortest: float, longest: float) -> None:
    """Ticks, and labels set as powers, take most of the time to draw. So the lowest panel has them, in plain digits."""
    for axes in panels:
        axes.set(xscale="log", xlim=(shortest, longest))
    for axes in panels[:-1]:
        axes.xaxis.set_minor_locator(NullLocator())
        axes.xaxis.set_major_formatter(NullFormatter())
    panels[-1].xaxis.set_major_formatter("{x:g}")
    panels[-1].set_xlabel("Period (d)")


def _mark(axes: Axes, periods: list[float], label: str, **look: Any) -> None:
    if periods:
        axes.plot(periods, [0.77] * len(periods), "v", transform=axes.get_xaxis_transform(), label=label, **look)


def periodograms(result: HasFit, figure: Figure | None = None) -> Figure:
    """Draw what each step of the search left, with false-alarm levels and the planet found next; then the window."""
    problem, record = result.fitted.problem, result.fitted.record
    figure, panels = style.grid(figure, len(record.slots) + 2, 1, 1.75, hspace=0.08)
    for count, axes in enumerate(panels[:-1]):
        scan = result.fitted.periodogram(count)
        _spectrum(axes, 1 / scan.period[::-1], scan.power[::-1], style.BLUE)
        for probability, dashes in _FALSE_ALARMS.items():
            label = f"false alarm {100 * probability:g}%" * (count == len(record.slots))
            axes.axhline(scan.level(probability), color="0.3", lw=0.6, ls=dashes, label=label)
        axes.set_ylim(0, 1.4 * max(scan.power.max(), scan.level(min(_FALSE_ALARMS))))
        axes.text(
            0.01, 0.97, f"After {count} planet{'s' * (count != 1)}", transform=axes.transAxes, va="top", fontsize=9
        )
        axes.set_ylabel("Power")
        if count in record.slots:
            planet = record.summary["planets"][record.slots.index(count)]
            period = planet["period"]["median"]
            gaps = [sign / each for each in (_SIDEREAL_DAY, YEAR) for sign in (1, -1)]
            _mark(
                axes,
                [1 / abs(1 / period + gap) for gap in gaps],
                "its daily and yearly aliases",
                color=style.GREY,
                ms=4,
                mfc="none",
            )
            _mark(axes, [alias["period"] for alias in planet["aliases"]], "rival periods", color=style.PURPLE)
            _mark(axes, [period], f"found next: {period:.5g} d", color=style.RED)
        axes.legend(loc="upper right", fontsize=7, frameon=False, ncols=3, borderaxespad=0.1, columnspacing=1)
    shortest, longest = scan.period[[0, -1]]
    even = np.linspace(0.2 / problem.baseline, 1 / shortest, max(int(5 * problem.baseline / shortest), 50))
    _spectrum(panels[-1], even, window(problem.time, even), style.GREY)
    panels[-1].set_ylabel("Window power")
    _share_periods(panels, shortest, min(longest, max([5 * problem.baseline, *(1.5 * result.fitted.best.period)])))
    return figure


def indicators(result: HasFit, figure: Figure | None = None) -> Figure:
    """The periodogram of each activity indicator, with the signals in the velocities and the rotation marked."""
    problem, summary = result.fitted.problem, result.fitted.record.summary
    scores = usable(problem.star, problem.model.steps)
    if not scores:
        raise InputError("these data have no activity indicator that varies, so there is nothing to draw.")
    figure, panels = style.grid(figure, len(scores), 1, 1.75, hspace=0.08)
    for axes, (name, score) in zip(panels, scores.items(), strict=True):
        known = 1.0 * np.isfinite(score)
        whiten, mean = Independent(known, problem.rows.night), known[:, None] / known.sum() ** 0.5
        left = Residuals(problem.time, whiten, mean, np.nan_to_num(score - np.nanmean(score)))
        scan = periodogram(problem, left, LogUniform(1.1, 3 * problem.baseline))
        _spectrum(axes, scan.frequency, scan.gain, style.GREEN)
        for verdict, colour in (("companion", style.RED), ("doubtful", style.GREY)):
            periods = [each["period"]["median"] for each in summary["planets"] if each["verdict"] == verdict]
            _mark(axes, periods, verdict, color=colour)
        if problem.model.rotation_period:
            axes.axvline(problem.model.rotation_period, color=style.PURPLE, ls="--", lw=1, label="rotation")
        axes.text(0.01, 0.97, style.as_text(name), transform=axes.transAxes, va="top", fontsize=9)
        axes.set_ylabel("Gain in ln L")
    if panels[0].get_legend_handles_labels()[0]:
        panels[0].legend(loc="upper right", fontsize=7, framealpha=0.7, ncols=3)
    _share_periods(panels, *1 / scan.frequency[[-1, 0]])
    return figure


def evidence(result: HasFit, axes: Axes | None = None) -> Axes:
    """The evidence against the number of planets, with the prior odds of each one's terms, and its probability."""
    axes, summary = style.given_or_new(axes), result.fitted.record.summary
    value, error = np.transpose(
        [(each["value"] + each.get("log_odds", 0), each["error"]) for each in summary["log_evidence"].values()]
    )
    value -= value.max()
    counts = list(map(int, summary["log_evidence"]))
    axes.errorbar(counts, value, error, fmt="o-", color=style.BLUE)
    for count, height in zip(counts, value, strict=True):
        probability = summary["planet_count"][str(count)]
        text = f"p = {probability:.2f}" if probability > 0.005 else ""
        axes.annotate(text, (count, height), xytext=(0, 8), textcoords="offset points", ha="center", fontsize=8)
    axes.set_yscale("symlog", linthresh=5)
    ticks = [tick for tick in (0, -2, -5, -20, -100, -1000, -10_000) if tick > 2 * value.min() - 3]
    axes.set_yticks(ticks, [f"{tick}".replace("-", "\u2212") for tick in ticks])
    axes.set(xlabel="Number of planets", ylabel="ln evidence, less the highest", xticks=counts)
    axes.set(xlim=(counts[0] - 0.5, counts[-1] + 0.5), ylim=(2 * value.min() - 3, 1.5))
    return axes
