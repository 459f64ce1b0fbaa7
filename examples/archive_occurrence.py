"""From a folder of stars to a catalogue and a map of occurrence: archive_occurrence.py STARS RESULTS

The map describes these stars, and no others. An archive's stars were chosen for being bright and quiet, or for having
a planet, and one that showed a signal was observed more. The completeness allows for the nights that each star got,
and not for why it got them. So the rates do not hold for stars at large, and these data cannot tell by how much.
"""

import itertools
import subprocess
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jaxrv
from jaxrv import population

PERIODS, AMPLITUDES = (2, 20, 200, 2000), (2, 6, 20, 300)  # the cells' edges, in days and m/s


def draw_map(results: list[jaxrv.Result], path: Path) -> None:
    figure = Figure((6.5, 4.5), layout="constrained")
    axes, rates = figure.subplots(), []
    for k, period in itertools.product(itertools.pairwise(AMPLITUDES), itertools.pairwise(PERIODS)):
        found = population.occurrence(results, period, k, injections=50)
        low, middle, high = np.quantile(found.rate, [0.16, 0.5, 0.84])
        rates.append(middle)
        print(f"P {period} d, K {k} m/s: {found}")
        label = f"{low:.2f} to {high:.2f}\n{found.detected:.0f} found, {found.completeness:.0%} complete"
        axes.text(np.prod(period) ** 0.5, np.prod(k) ** 0.5, label, ha="center", va="center", fontsize=8)
    cells = axes.pcolormesh(PERIODS, AMPLITUDES, np.reshape(rates, (3, 3)), cmap="Blues", vmin=0, vmax=2 * max(rates))
    figure.colorbar(cells, label="Planets per star of this sample")
    axes.set(xscale="log", yscale="log", xlabel="Period (d)", ylabel="K (m/s)")
    figure.savefig(path)


if __name__ == "__main__":
    stars, out = sys.argv[1:]
    subprocess.run([sys.executable, "-m", "jaxrv", "survey", stars, "--out", out, "--no-report"], check=False)
    draw_map(list(population.load_survey(out)), Path(out, "occurrence-map.png"))
    print(__doc__.split("\n\n")[1])
