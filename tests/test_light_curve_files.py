"""Light curves read the same, however they were saved."""

import json

import common
import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from astropy.timeseries import TimeSeries
from hypothesis import given
from hypothesis import strategies as st
from light_curves import SYSTEMS

import jaxrv
from jaxrv.cli.main import main

RANDOM = np.random.default_rng(0)
TIME = 2459000.0 + np.arange(1500) / 720
FLUX = (1 + 1e-3 * RANDOM.normal(size=1500)) * (1 - 0.01 * (np.abs(TIME - TIME[700]) < 0.05))
FLUX /= np.median(FLUX)
ERROR = np.full(1500, 1e-3)


@pytest.fixture(scope="module")
def velocities(tmp_path_factory):
    common.write(jaxrv.example(), path := tmp_path_factory.mktemp("star") / "star.csv")
    return path


def text(path, header, *columns, separator=" ", end=""):
    rows = (separator.join(map(str, row)) + end for row in zip(*columns, strict=True))
    path.write_text("\n".join([header, *rows]).strip() + "\n")
    return path


def mission(path, extra=()):
    """As TESS's pipeline serves it, with a flagged row and a blank one."""
    columns = {"TIME": TIME - 2457000, "SAP_FLUX": 900 * FLUX + 50, "SAP_FLUX_ERR": 7 * ERROR}
    columns |= {"PDCSAP_FLUX": 5e3 * FLUX, "PDCSAP_FLUX_ERR": 5e3 * ERROR, "QUALITY": 0 * TIME, "POS_CORR1": FLUX**2}
    table = Table(columns)
    table.add_row([2001.0001, 1, 1, 9e3, 5, 128, 0])
    table.add_row([2001.0002, 1, 1, np.nan, np.nan, 0, 0])
    part = fits.BinTableHDU(table, name="LIGHTCURVE")
    part.header.update({"BJDREFI": 2457000, "BJDREFF": 0.0, "TUNIT1": "BJD - 2457000, days", "TUNIT4": "e-/s"})
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(extra)), part, fits.ImageHDU(np.ones((3, 3)))]).writeto(path)
    return path


def apertures(path):
    """As K2SFF serves it, with a table for each aperture."""
    parts = [
        fits.BinTableHDU(Table({"T": TIME - 2457000, "FRAW": FLUX + 0.1, "FCOR": own, "MOVING": 0 * TIME}), name=name)
        for name, own in (("BESTAPER", FLUX), ("CIRC_APER0", FLUX[::-1]))
    ]
    fits.HDUList([fits.PrimaryHDU(), *parts]).writeto(path)
    return path


def as_lightkurve(_):
    size = 5e3 * units.electron / units.s
    columns = {"flux": size * FLUX, "flux_err": size * ERROR, "pdcsap_flux": size * FLUX[::-1], "quality": 0 * TIME}
    return TimeSeries(time=Time(TIME, format="jd", scale="tdb"), data=columns)


MAGNITUDES = 11.3 - 2.5 * np.log10(FLUX)
SAVED = {
    "plain": lambda path: text(path, "", TIME, FLUX, ERROR),
    "no errors": lambda path: text(path, "", TIME, FLUX),
    "counts": lambda path: text(path, "# time flux flux_err", TIME, 8e4 * FLUX, 8e4 * ERROR),
    "about zero": lambda path: text(path, "", TIME, FLUX - 1, ERROR),
    "ppm": lambda path: text(path, "", TIME, 1e6 * (FLUX - 1), 1e6 * ERROR),
    "ppt": lambda path: text(path, "bjd,flux_ppt,flux_err_ppt", TIME, 1e3 * (FLUX - 1), 1e3 * ERROR, separator=","),
    "magnitudes": lambda path: text(path, "", TIME, MAGNITUDES, 1.0857 * ERROR),
    "differential": lambda path: text(path, "BJD;dmag;err", TIME, MAGNITUDES - 11.3, 1.0857 * ERROR, separator=";"),
    "the mission's own dates": lambda path: text(path, "time,flux", TIME - 2457000, FLUX, separator=","),
    "K2SFF": lambda path: text(path, "BJD - 2454833, Corrected Flux", TIME - 2454833, FLUX, separator=", ", end=","),
    "backwards": lambda path: text(path, "", TIME[::-1], FLUX[::-1], ERROR),
    "UTC": lambda path: text(path, "BJD_UTC flux", TIME - 69.184 / 86400, FLUX),
    "AstroImageJ": lambda path: text(
        path,
        "JD_UTC\tBJD_TDB\tSource-Sky_T1\trel_flux_T1\trel_flux_err_T1",
        TIME - 0.004,
        TIME,
        FLUX,
        FLUX / 3,
        ERROR / 3,
        separator="\t",
    ),
    "FITS": mission,
    "apertures": apertures,
    "lightkurve": as_lightkurve,
    "DataFrame": lambda path: as_lightkurve(path).to_pandas(),
}


@pytest.mark.parametrize("name", SAVED)
def test_each_way_of_saving_gives_the_same_light_curve(name, velocities, tmp_path):
    (curve,) = jaxrv.read(velocities, light_curves=[SAVED[name](tmp_path / "curve")]).light_curves
    np.testing.assert_allclose(curve.time, TIME, rtol=0, atol=1e-7)
    np.testing.assert_allclose(curve.flux, FLUX, atol=1e-7)
    assert curve.error.max() == 0 or np.allclose(curve.error, ERROR, rtol=0.02)
    assert (curve.band, curve.exposure, curve.regressors) == ("TESS", 2.0, {})


@given(st.floats(0.05, 1e7).filter(lambda size: not 3.9 < size < 22.1))
def test_the_unit_of_the_flux_does_not_matter(velocities, size):
    (curve,) = jaxrv.read(velocities, light_curves=Table([TIME, size * FLUX, size * ERROR])).light_curves
    np.testing.assert_allclose([curve.flux, curve.error], [FLUX, ERROR], rtol=1e-9)


@pytest.mark.parametrize(
    ("columns", "header", "words"),
    [
        ((TIME - 2400000, FLUX), "", "half a day.*--time-offset"),
        ((TIME[:100] - 2457000, FLUX[:100]), "", "no system that it states.*--time-offset"),
        ((TIME, 1e3 * (FLUX - 1)), "", "flux_ppt"),
        ((TIME, FLUX, ERROR), "bjd rv rv_err", "without --light-curve"),
        ((TIME[:9], FLUX[:9]), "", "9 rows"),
        ((TIME, 1 + 0 * FLUX), "", "never change"),
    ],
)
def test_what_is_in_doubt_gets_a_question(columns, header, words, velocities, tmp_path):
    with pytest.raises(jaxrv.InputError, match=words):
        jaxrv.read(velocities, light_curves=text(tmp_path / "curve.txt", header, *columns))


def test_files_that_do_not_belong_together_are_refused(velocities, tmp_path):
    file, other = mission(tmp_path / "a.fits", {"OBJECT": "TIC 12"}), mission(tmp_path / "b.fits", {"OBJECT": "TIC 13"})
    with pytest.raises(jaxrv.InputError, match="count twice"):
        jaxrv.read(velocities, light_curves=[file, file])
    with fits.open(other, "update") as parts:
        parts[1].data["TIME"] += 30
    with pytest.raises(jaxrv.InputError, match="different stars"):
        jaxrv.read(velocities, light_curves=[file, other])
    with pytest.raises(jaxrv.InputError, match="together with velocities"):
        jaxrv.read(light_curves=file)
    with pytest.raises(jaxrv.InputError, match="Give it with --light-curve"):
        jaxrv.read(file)


def test_instruments_cadences_and_regressors(velocities, tmp_path, capsys):
    time, airmass = np.append(TIME[:900], TIME[0] + 400 + np.arange(600) / 144), 1 + (TIME - TIME[0]) ** 2
    file = text(tmp_path / "both.txt", "", time - 2400000.5, FLUX, ERROR, airmass, 2 * FLUX, ["A"] * 300 + ["B"] * 1200)
    assert main(["inspect", str(velocities), "--light-curve", str(file), "--time-offset", "0,2400000.5", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["light_curves"]
    assert {name: (own["n_rows"], own["exposure"]) for name, own in found.items()} == {
        "A": (300, 2),
        "B": (600, 2),
        "B part 2": (600, 10),
    }
    assert found["A"]["first"] == pytest.approx(TIME[0], abs=1e-7)
    assert found["A"]["regressors"] == ["column 4"]  # and not the copy of the flux


def test_every_real_file_reads_but_for_one_whose_times_are_in_doubt(real_data):
    for file, curves, _ in SYSTEMS.values():
        for name in (name for name in curves if name != "K2-141.tess.dat"):
            data = jaxrv.read(real_data / file, light_curves=real_data / "light_curves" / name)
            assert all(2454000 < each.time[0] < 2459000 and np.std(each.flux) < 0.01 for each in data.light_curves)
    with pytest.raises(jaxrv.InputError, match="half a day"):
        jaxrv.read(real_data / file, light_curves=real_data / "light_curves/K2-141.tess.dat")
