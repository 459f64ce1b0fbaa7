"""Fit the example once, and touch each library that jaxrv uses. CI runs this with all of them at their lower bounds."""

import os
from pathlib import Path

import numpyro.infer  # noqa: F401
import openpyxl
from astropy.table import Table

import jaxrv
from jaxrv.cli.main import main

os.environ["JAXRV_CACHE"] = "off"
star = jaxrv.example()
rows = [
    ["bjd", "rv", "error", "tel"],
    *zip(*(x.tolist() for x in (star.time, star.rv, star.error, star.instrument)), strict=True),
]
Table(rows=rows[1:], names=rows[0]).write("star.vot", format="votable", overwrite=True)
book = openpyxl.Workbook()
for row in rows:
    book.active.append(row)
book.save("star.xlsx")
assert len(jaxrv.read("star.xlsx")) == len(star)
assert main(["fit", "star.vot", "--out", "star-fit", "--ess", "500"]) == 0
assert "could not be drawn" not in Path("star-fit/report.html").read_text()
result = jaxrv.load("star-fit")
assert len(result.summary()["planets"]) == 2 and result.to_arviz().posterior["k"].size
print(
    jaxrv.plan(result, star.time.max(), star.time.max() + 365, count=1, coordinates=(100.0, -30.0), site=(-29.3, -70.7))
)
