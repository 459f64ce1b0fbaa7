"""The posterior, and how well it was sampled. `names` picks variables, such as ("period", "k")."""

import math
import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from jaxrv.data.observations import FULL_DATE
from jaxrv.errors import unknown_name
from jaxrv.model.variables import UNITS
from jaxrv.plots import style
from jaxrv.posterior.variables import entry_names
from jaxrv.results.fitted import HasFit
from jaxrv.sampling import autocorrelation as correlations

Names = Sequence[str] | None
_SYMBOLS = {"period": "P", "k": "K", "omega": "\u03c9", "t_periastron": "T peri", "t_conjunction": "T conj"}
_MOST_CHAINS, _MOST_PANELS = 128, 9
_BINS, _BLUR = 24, 0.8  # of a panel of pairs, which is smoothed over so many bins


def _series(
    result: HasFit, names: Names, *, main_mode: bool, planets: Sequence[int] | None = None
) -> dict[str, np.ndarray]:
    """Each parameter that varies, by its axis label: as (draw, chain), or flat for the main mode alone."""
    labels = entry_names(result.fitted.problem, len(result.fitted.record.slots))
    main = result.fitted.record.sample_stats["well"][:_MOST_CHAINS].T == 0
    found: dict[str, np.ndarray] = {}
    for name in names or result.fitted.record.posterior:
        if name not in result.fitted.record.posterior:
            raise unknown_name("variable", name, result.fitted.record.posterior)
        values, dimension = (
            result.fitted.record.posterior[name][:_MOST_CHAINS],
            result.fitted.problem.dimensions.get(name),
        )
        for place, entry in enumerate(labels[dimension] if dimension else [""]):
            column = (values[..., place] if dimension else values).T
            column = column[main] if main_mode and main.any() else column
            left_out = dimension == "planet" and planets is not None and place not in planets
            if np.ptp(column) > 1e-14 * np.abs(column).max() and not left_out:
                letters = result.fitted.record.summary["planets"]
                owner = style.as_text(letters[place].get("name", str(place + 1)) if dimension == "planet" else entry)
                title = f"{_SYMBOLS.get(name, name.replace('_', ' '))} {owner}".strip()
                found.update([_readable(title, column, UNITS.get(name))])
    return found


def _readable(title: str, values: np.ndarray, unit: str | None) -> tuple[str, np.ndarray]:
    """A logarithm for what spans decades, and an origin for what would need long tick labels."""
    low, middle, high = np.quantile(values, [0.02, 0.5, 0.98])
    if unit == "d" and title[0] != "T" and high > 8 * low > 0:
        return f"log10 {title} ({unit})", np.log10(values)
    if abs(middle) > 2000 * (high - low) > 0 or middle > FULL_DATE:
        origin = round(middle, -math.ceil(math.log10(high - low + 1e-300)))
        title, values = f"{title} {'+' if origin < 0 else chr(0x2212)} {abs(origin):.12g}", values - origin
        if (power := math.floor(math.log10(high - low + 1e-300))) < -3:  # matplotlib's own factor would hide the label
            values, unit = values / 10.0**power, f"1e{power} {unit or ''}".strip()
    return (f"{title} ({unit})" if unit else title), values


def _bulk(values: np.ndarray) -> tuple[float, float]:
    low, high = np.quantile(values, [0.002, 0.998])
    return low, high


def _contours(axes: Axes, x: np.ndarray, y: np.ndarray, ranges: Sequence[tuple[float, float]]) -> None:
    """Round the shares of the draws that 1 and 2 sigma hold in two dimensions."""
    counts, *edges = np.histogram2d(x, y, _BINS, ranges)
    blur = np.exp(-((np.arange(_BINS) - np.arange(_BINS)[:, None]) ** 2) / (2 * _BLUR**2))
    blur /= blur.sum(1, keepdims=True)
    density = blur @ counts @ blur.T
    heights = np.sort(density, axis=None)[::-1]
    levels = np.unique(heights[np.searchsorted(np.cumsum(heights), np.multiply((0.865, 0.393), heights.sum()))])
    grid = [np.linspace(each[0], each[-1], 2 * _BINS + 1)[1::2] for each in edges]
    axes.contourf(*grid, density.T, [*levels, np.inf], colors=[style.SKY, style.BLUE])


def corner(
    result: HasFit, names: Names = None, figure: Figure | None = None, *, planets: Sequence[int] | None = None
) -> Figure:
    """Pairs of parameters in the main mode, with contours at 1 and 2 sigma. By default the orbits, then the noise.

    `planets` picks some of them, counted from 0. The noise is drawn with the first.
    """
    # The corner package would import ArviZ, which takes a fifth of a report's time.
    noise = list(result.fitted.problem.noise_entries)[::-1] if planets is None or 0 in planets else []
    stored = result.fitted.record.posterior
    mass = "mass" if "mass" in stored and np.isfinite(stored["mass"][0, 0]).all() else "m_sin_i"
    elements = [name for name in ("period", "k", "e", "omega", mass, "inclination") if name in stored]
    usual = elements if result.fitted.record.slots else None
    series = _series(result, names or usual, main_mode=True, planets=planets)
    if usual and noise and not names:
        series |= list(_series(result, noise, main_mode=True).items())[: max(_MOST_PANELS - len(series), 0)]
    side = max(1.35 * len(series) + 1.2, 4.0)
    figure = style.sized(figure, side, side)
    figure.set_layout_engine("none")
    labels, values, last = list(series), list(series.values()), len(series) - 1
    margins = {"left": 1.1 / side, "bottom": 1.1 / side, "right": 1 - 0.2 / side, "top": 1 - 0.2 / side}
    cells = figure.add_gridspec(last + 1, last + 1, **margins, wspace=0.05, hspace=0.05)
    ranges = list(map(_bulk, values))
    for row, column in np.transpose(np.tril_indices(last + 1)).tolist():
        axes = figure.add_subplot(cells[row, column])
        if column == row:
            axes.stairs(*np.histogram(values[row], _BINS, ranges[row]), color=style.BLUE)
        else:
            _contours(axes, values[column], values[row], [ranges[column], ranges[row]])
            axes.set_ylim(ranges[row])
        axes.set_xlim(ranges[column])
        # Ticks take most of the time to draw, so only the outer panels have them.
        for axis, place, outer in ((axes.xaxis, column, row == last), (axes.yaxis, row, column == 0 < row)):
            axis.set_major_locator(MaxNLocator(3, prune="lower") if outer else NullLocator())
            axis.set_label_text(textwrap.fill(labels[place], 16) if outer else "", fontsize=9)
        axes.tick_params(labelsize=8, labelrotation=45)
    return figure


def histograms(result: HasFit, names: Names = None, figure: Figure | None = None) -> Figure:
    """Each parameter in the main mode, with its median and 68% interval."""
    series = _series(result, names, main_mode=True)
    figure, panels = style.grid(figure, len(series), 4, 1.55, left=0.02)
    for axes, (label, values) in zip(panels, series.items(), strict=True):
        axes.stairs(*np.histogram(values, 40, _bulk(values)), fill=True, color=style.SKY)
        quantiles = np.quantile(values, [0.16, 0.5, 0.84])
        axes.vlines(quantiles, 0, 1, transform=axes.get_xaxis_transform(), color="black", lw=[0.5, 1, 0.5])
        axes.set_yticks([])
        axes.set_xlabel(label, fontsize=9)
        axes.xaxis.set_major_locator(MaxNLocator(3))
        axes.tick_params(labelsize=8)
    return figure


def traces(result: HasFit, names: Names = None, figure: Figure | None = None) -> Figure:
    """Three chains from each of the two independent ensembles, which should look alike."""
    series = _series(result, names, main_mode=False)
    figure, panels = style.grid(figure, len(series), 3, 1.7)
    for axes, (label, values) in zip(panels, series.items(), strict=True):
        axes.plot(values[:, :3], color=style.BLUE, lw=0.4, alpha=0.7)
        axes.plot(values[:, -3:], color=style.ORANGE, lw=0.4, alpha=0.7)
        axes.set_xlabel("Stored draw", fontsize=8)
        axes.set_ylabel(label, fontsize=8)
        axes.locator_params(nbins=3)
        axes.tick_params(labelsize=7)
    return figure


def autocorrelation(result: HasFit, names: Names = None, figure: Figure | None = None) -> Figure:
    """Each parameter's autocorrelation, with the three slowest named."""
    figure = style.sized(figure, 3.2)
    axes, thin = figure.subplots(), result.fitted.record.settings["thin"]
    curves = {
        label: correlations.autocorrelation(x[..., None])[:40, 0]
        for label, x in _series(result, names, main_mode=False).items()
    }
    for rank, label in enumerate(sorted(curves, key=lambda label: -curves[label].sum())):
        look: dict = (
            {"color": style.COLOURS[rank], "label": label, "zorder": 3} if rank < 3 else {"color": "0.75", "lw": 0.7}
        )
        axes.plot(thin * np.arange(len(curves[label])), curves[label], **look)
    axes.set(xlabel="Lag (steps)", ylabel="Autocorrelation")
    axes.legend(frameon=False, fontsize=8)
    return figure
