"""What the figures share. No global setting of matplotlib is changed."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxrv.data.observations import FULL_DATE

# Okabe & Ito's (2008) colour-blind-safe palette. Markers repeat the distinction, for print.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#7A7A7A")
BLUE, ORANGE, GREEN, PURPLE, SKY, RED, GREY = COLOURS
_MARKERS = "os^DvP<X"
WIDTH = 9.0  # inches


class _ShownOnce(Figure):
    """A notebook shows a cell's value, and then every figure that is still open. So one that is the value closes."""

    def _repr_mimebundle_(self, **_: object) -> dict:
        from matplotlib import pyplot

        if "inline" in pyplot.get_backend():
            pyplot.close(self)
        return {}


def sized(figure: Figure | None, height: float, width: float = WIDTH) -> Figure:
    """The figure, or a new one, at the size that its panels need."""
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(FigureClass=_ShownOnce)
    figure.set_size_inches(width, height)
    figure.set_layout_engine("constrained")
    return figure


def given_or_new(axes: Axes | None) -> Axes:
    return sized(None, 3.8, 6.0).subplots() if axes is None else axes


def grid(figure: Figure | None, count: int, columns: int, height: float, **shared: Any) -> tuple[Figure, list[Axes]]:
    """`count` panels, in rows of this height. Their margins are fixed: solving for them takes longer than drawing."""
    rows = max(-(-count // columns), 1)
    figure = sized(figure, rows * height + 0.1)
    figure.set_layout_engine("none")
    spacing = {"left": 0.11, "right": 0.98, "wspace": 0.5 if columns < 4 else 0.15, "hspace": 0.6 / (height - 0.6)}
    spacing |= {"bottom": 0.55 / figure.get_figheight(), "top": 1 - 0.15 / figure.get_figheight()}
    cells = figure.add_gridspec(rows, columns, **spacing | shared)
    return figure, [figure.add_subplot(cells[place]) for place in range(count)]


def instrument_style(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "marker": _MARKERS[index % len(_MARKERS)], "linestyle": "none"}


def as_text(name: str) -> str:
    """A name from the user's file, kept from being read as mathematics or hidden from a legend."""
    shown = "".join(c if c.isprintable() else " " for c in name[:40]).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown


def time_axis(first: float) -> tuple[float, str]:
    """What to subtract from the times, and the axis's label."""
    origin = 10_000 * (first // 10_000) if first > FULL_DATE else 0
    return origin, f"Time \u2212 {origin:.0f} (d)" if origin else "Time (d)"
