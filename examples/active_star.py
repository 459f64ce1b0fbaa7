"""Write a simulated star with one planet, spots, a step and three bad spectra; fit it, and draw what was found."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jaxrv

COUNT, ROTATION = 130, 31.0
random = np.random.default_rng(2)
days = np.flatnonzero(np.arange(700) % 365 < 230)
time = 2456850.7 + np.sort(random.choice(days, COUNT, replace=False)) + random.normal(0, 0.07, COUNT)

gap = np.abs(time[:, None] - time)
turning = 0.7 * np.cos(2 * np.pi * gap / ROTATION) + 0.3 * np.cos(4 * np.pi * gap / ROTATION)
spots = turning * np.exp(-((gap / (3 * ROTATION)) ** 2)) + 1e-9 * np.eye(COUNT)
dark, moving = random.normal(size=(2, COUNT)) @ np.linalg.cholesky(spots).T
rv = 5 * np.sin(2 * np.pi * time / 9.3) + 5 * moving + 13 * (time > 2457170) + random.normal(0, 1.4, COUNT)
fwhm, s_index = 7000 + 8 * dark + random.normal(0, 3, COUNT), 0.2 + 0.01 * dark + random.normal(0, 0.003, COUNT)
rv[[17, 60, 101]] += 400, -35, 28
fwhm[17] = 5200

rows = [f"{t:.5f},{v:.2f},1.0,HARPS,{w:.1f},{s:.4f}" for t, v, w, s in zip(time, rv, fwhm, s_index, strict=True)]
Path("active-star.csv").write_text("\n".join(["# simulated", "bjd,rv,rv_err,instrument,fwhm,s_index", *rows, ""]))

result = jaxrv.fit(jaxrv.read("active-star.csv"))
print(result)
jaxrv.plots.overview(result, Figure()).savefig("active-star.png", dpi=90)
jaxrv.plots.indicators(result, Figure()).savefig("active-star-indicators.png", dpi=90)
