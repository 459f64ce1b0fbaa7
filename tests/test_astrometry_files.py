"""Astrometry is read in each of its layouts, and what cannot be fitted is refused with its cause."""

import contextlib
import json
import re
from pathlib import Path

import common
import numpy as np
import pytest
import simulations
from astropy.table import Table
from astropy.time import Time
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import jaxrv
from jaxrv.cli.main import main
from jaxrv.data.astrometry import Astrometry
from jaxrv.data.reading.astrometry import attaching
from jaxrv.model.config import plain

RANDOM = np.random.default_rng(0)
STAR = simulations.Star(1.0, 25.0, (simulations.Companion(9000.0, 50.0, 0.3, 1.0, 2455000.0, 1.0, 2.0),))
SCANS = [simulations.random_scans(RANDOM, *mission, 30) for mission in (simulations.HIPPARCOS, simulations.GAIA)]
ROW = simulations.catalogue_row(RANDOM, STAR, *SCANS)
TIME, ANGLE, FACTOR = SCANS[1]
ALONG = simulations.along_scans(STAR, SCANS[1])


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    common.write(STAR.velocities(RANDOM, common.nights(RANDOM, 20)), "HD 1.csv")
    simulations.write_rows("hgca.csv", ROW)
    simulations.write_rows("many.csv", *({"star": f"HD{n}"} | ROW | {"hip_id": 10 + n} for n in range(3)))
    simulations.write_epochs(RANDOM, STAR, SCANS[1], "kima.txt", 1e-5, 0)
    simulations.write_images(RANDOM, STAR, TIME[::8], "orbitize.csv")


def by_ccd(angle):
    """Ten CCDs for each transit, as (transit, CCD). The sky mapper's is far off, and so is one that is flagged."""
    time, along, used = TIME[:, None] + np.arange(-5, 5) * 5e-5, ALONG[:, None] + np.zeros(10), np.ones((30, 10), bool)
    along[:, 0], along[:, 4], used[:, 4] = 99.0, -99.0, False
    return time, along, 0.1 + 0 * along, angle[:, None] + 0 * along, FACTOR[:, None] + 0 * along, used


def archive(path, **options):
    time, along, error, angle, _, used = by_ccd(np.degrees(ANGLE))
    columns = {"source_id": [2**62 + 1] * 30, "obs_time_tcb": ((time - 2455197.5 - 0.004) * 86400e9).astype(int)}
    columns |= {"obs_time_bary_corr": np.full(30, 0.004 * 86400e9), "parallax_factor_al": FACTOR}
    columns |= {
        "centroid_pos_al": along,
        "centroid_pos_error_al": error,
        "scan_pos_angle": angle,
        "used_by_agis_al": used,
    }
    if path == "csv":
        columns = {name: [str(tuple(x.tolist())) if np.ndim(x) else x for x in own] for name, own in columns.items()}
    Table(columns).write(path, format=path)
    return path


def flattened(angle):
    time, along, error, angle, factor, used = (each[:, 1:].ravel() for each in by_ccd(angle))
    names = "epoch", "centroid_pos_al", "centroid_pos_error_al", "scan_pos_angle", "parallax_factor_al", "outlier_flag"
    return Table([time - 2400000.5, along, error, angle, factor, 1 - used], names=names)


def paper():
    time, along, error, angle, factor, used = (each.ravel() for each in by_ccd(np.degrees(ANGLE)))
    np.savetxt("paper.dat", np.transpose([0 * time, np.arange(300) % 10, time, along, error, factor, angle, 1 - used]))
    return "paper.dat"


@pytest.mark.parametrize(
    "source",
    [
        *(lambda layout=layout: archive(layout) for layout in ("csv", "fits", "votable")),
        *(lambda angle=angle: flattened(angle) for angle in (ANGLE, np.degrees(ANGLE))),
        paper,
        lambda: "kima.txt",
    ],
)
def test_each_layout_of_the_epochs_gives_the_same_transits(source):
    found = jaxrv.read(astrometry=source()).astrometry.epochs
    for ours, wanted in zip(
        (found.time, found.angle, found.parallax_factor, found.along), (*SCANS[1], ALONG), strict=True
    ):
        np.testing.assert_allclose(ours, wanted, atol=1e-4, rtol=0)


@given(st.floats(0.1, 9), st.floats(7, 359), st.floats(-0.9, 0.9))
def test_the_layouts_of_imaging_agree(separation, angle, correlation):
    east, north = 1000 * separation * np.array([np.sin(np.radians(angle)), np.cos(np.radians(angle))])
    orvara = Table(rows=[[2010.0, separation, 0.005, angle, 0.3, correlation, 1]], names=list("0123456"))
    polar = {"sep": 1000 * separation, "sep_err": 5, "pa": angle, "pa_err": 0.3, "seppa_corr": correlation}
    square = {"raoff": east, "raoff_err": 5, "decoff": north, "decoff_err": 5, "radec_corr": correlation}
    for table in (orvara, *(Table([{"epoch": 55197.0, "object": 2} | own]) for own in (polar, square))):
        found = jaxrv.read(astrometry=table, parallax=10).astrometry.images
        np.testing.assert_allclose(
            [*found.offsets[0], found.time[0], found.errors[0, 0]], [east, north, 2455197.5, 5], atol=1e-6
        )
        assert (found.companion[0], found.correlation[0]) == (1, correlation)


def same(one, other):
    for name, values in plain(one).items():
        if name != "camera":
            np.testing.assert_allclose(values, plain(other)[name], rtol=1e-9, atol=2e-5)


def saved(table, separator, encoding):
    """As a spreadsheet would save it, with a title, and with decimal commas beside semicolons."""
    rows = [separator.join(map(str, row)) for row in (table.colnames, *table)]
    text = "\r\n".join(["# Mesures \u00e0 Gen\u00e8ve", *rows])
    Path("saved.txt").write_bytes((text.replace(".", ",") if separator == ";" else text).encode(encoding))
    return "saved.txt"


DATES = {
    "jd": lambda mjd: mjd + 2400000.5,
    "years": lambda mjd: 2000 + (mjd - 51544.5) / 365.25,
    "calendar": lambda mjd: Time(mjd, format="mjd", precision=6).isot,
    "mjd": lambda mjd: mjd,
}


@given(
    st.sampled_from(",;\t |"), st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]), st.sampled_from(list(DATES))
)
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
def test_each_kind_reads_alike_under_other_separators_encodings_and_dates(separator, encoding, dates):
    for kind, table in (("images", Table.read("orbitize.csv")), ("epochs", flattened(ANGLE))):
        plainly, table["epoch"] = jaxrv.read(astrometry=table).astrometry, DATES[dates](np.array(table["epoch"]))
        same(
            *(getattr(x, kind) for x in (plainly, jaxrv.read(astrometry=saved(table, separator, encoding)).astrometry))
        )
    rows = "hgca.csv", saved(Table([ROW]), separator, encoding)
    same(*(jaxrv.read("HD 1.csv", astrometry=each).astrometry.motions for each in rows))


def test_a_damaged_row_of_images_is_named():
    names, *rows = Path("orbitize.csv").read_text().splitlines()
    Path("saved.csv").write_text("\n".join([names, *rows, "#DIV/0!" + rows[0][rows[0].index(",") :]]))
    with pytest.raises(jaxrv.InputError, match="line 6 lacks a value"):
        jaxrv.read(astrometry="saved.csv")


@pytest.mark.parametrize("title", ["{} [{}]", "{} ({})", "{}_{}", None])
def test_a_stated_unit_is_used(title):
    def restated(table, **units):
        for name, (unit, size) in units.items():
            table[name] = table[name] / size
            table[name].unit = None if title else unit
            table.rename_column(name, title.format(name, unit) if title else name)
        return table

    arcsec, radian = ("arcsec", 1000), ("rad", np.degrees(1))
    images = restated(Table.read("orbitize.csv"), sep=arcsec, sep_err=arcsec, pa=radian, pa_err=radian)
    same(*(jaxrv.read(astrometry=each).astrometry.images for each in ("orbitize.csv", images)))
    epochs = restated(flattened(ANGLE), centroid_pos_al=arcsec, centroid_pos_error_al=arcsec)
    same(*(jaxrv.read(astrometry=each).astrometry.epochs for each in (flattened(ANGLE), epochs)))


def test_arcsec_in_columns_for_mas_get_a_question():
    table = Table.read("orbitize.csv")
    table["sep"], table["sep_err"] = table["sep"] / 100, table["sep_err"] / 100
    with pytest.raises(jaxrv.InputError, match="arcsec"):
        jaxrv.read(astrometry=table)


@pytest.mark.parametrize("name", ["hgca.csv", "kima.txt", "HD 1.csv"])
def test_a_negative_number_in_brackets_is_never_taken_as_positive_or_dropped(name):
    Path(name).write_text(re.sub(r"(?<![\de])-(\d+\.\d+)", r"(\1)", Path(name).read_text()))
    with pytest.raises(jaxrv.InputError, match="not plain numbers"):
        jaxrv.read("HD 1.csv", astrometry=name if name != "HD 1.csv" else None)


def test_images_in_two_files_count_once():
    table = Table.read("orbitize.csv")
    rounded = DATES["years"](table["epoch"]).round(2), table["sep"] / 1000, table["sep_err"] / 1000
    np.savetxt("orvara.txt", np.transpose([*rounded, table["pa"], table["pa_err"]]))
    same(*(jaxrv.read(astrometry=x).astrometry.images for x in ("orbitize.csv", ["orbitize.csv", "orvara.txt"])))


def test_orbitizes_general_layout_keeps_its_velocities():
    rows = ["epoch,object,quant1,quant1_err,quant2,quant2_err,quant_type", "55000,1,600,5,100,0.5,seppa"]
    Path("joint.csv").write_text("\n".join([*rows, "55010,0,0.25,0.002,nan,nan,rv", "55020,1,-3,0.5,nan,nan,rv"]))
    data = jaxrv.read(astrometry="joint.csv")
    assert (data.rv.tolist(), data.astrometry.speeds.values.tolist()) == ([250], [-3000])


@pytest.mark.parametrize("name", ["HIP11 (1)", "hip_0011_2", "HIP 11-harps"])
def test_a_copys_name_picks_no_other_star(name):
    simulations.write_rows("near.csv", *(ROW | {"hip_id": number} for number in (11, 111, 112)))
    assert jaxrv.read("HD 1.csv", star=name, astrometry="near.csv").astrometry.motions.hip == 11


def test_files_that_name_another_star_are_refused():
    Path("other.csv").write_text("# star = HD 2\n" + Path("orbitize.csv").read_text())
    for other in ("other.csv", Table([{"star": "HIP 999999"} | ROW])):
        with pytest.raises(jaxrv.InputError, match=r"different stars|its row is of"):
            jaxrv.read("HD 1.csv", astrometry=other)
    assert jaxrv.read("HD 1.csv", astrometry=other, hip=999999).astrometry.motions


def test_hipparcos_scans_as_esa_serves_them():
    time, angle, factor = SCANS[0]
    columns = (
        np.arange(30),
        (time - 2448349.0625) / 365.25,
        factor,
        np.sin(angle),
        np.cos(angle),
        0 * time,
        1 + 0 * time,
    )
    for number in (999999, 5):
        np.savetxt(
            "H.d",
            np.transpose(columns),
            "%.6f",
            header=f"HIP MCE NRES NC\n{number} 3 30 1\nIORB EPOCH PARF CPSI SPSI RES SRES",
        )
        with pytest.raises(jaxrv.InputError, match="different") if number == 5 else contextlib.nullcontext():
            found = jaxrv.read("HD 1.csv", astrometry=["hgca.csv", "H.d"]).astrometry.hipparcos_scans
    np.testing.assert_allclose([found.time, found.angle], [time, angle], atol=1e-3, rtol=0)


@pytest.mark.parametrize(("year", "more", "release"), [(2015.55, {}, 2), (2016.0, {}, 3), (2015.7, {"chisq": 1}, 3)])
def test_the_catalogues_editions_are_told_apart(year, more, release):
    row = ROW | more | {"epoch_ra_gaia": year, "epoch_dec_gaia": year}
    assert jaxrv.read("HD 1.csv", astrometry=Table([row])).astrometry.motions.release == release


def test_a_file_of_orbitize_brings_its_velocities():
    rows = ["epoch,object,sep,sep_err,pa,pa_err,rv,rv_err", "55000,1,600,5,100,0.5,,", "55010,0,,,,,0.25,0.002"]
    with open("joint.csv", "w") as stream:
        stream.write("\n".join(rows))
    data = jaxrv.read(astrometry="joint.csv")
    assert (data.time[0], data.rv[0], data.error[0]) == (2455010.5, 250, 2)
    assert "were left out" in " ".join(jaxrv.read("HD 1.csv", astrometry="joint.csv").notes)


def test_a_row_is_found_by_number_or_by_name_under_either_set_of_names():
    assert jaxrv.read("HD 1.csv", astrometry="many.csv").astrometry.motions.hip == 11
    assert jaxrv.read("HD 1.csv", astrometry="many.csv", hip=12).astrometry.motions.hip == 12
    vizier = {"HIP": 5, "plx": ROW["parallax_gaia"], "e_plx": 0.03}
    for name, end in (("hip", "hip"), ("hg", "hg"), ("gaia", "")):
        vizier[f"pmRApmDE{end}"] = 0.3
        for axis, theirs in (("ra", "RA"), ("dec", "DE")):
            vizier |= {f"pm{theirs}{end}": ROW[f"pm{axis}_{name}"], f"e_pm{theirs}{end}": ROW[f"pm{axis}_{name}_error"]}
            vizier |= {f"Epoch{theirs}{name}": ROW.get(f"epoch_{axis}_{name}", 0)}
    ours, theirs = (jaxrv.read("HD 1.csv", astrometry=each).astrometry for each in ("hgca.csv", Table([vizier])))
    assert plain(ours.motions) | {"hip": 5} == plain(theirs.motions) and ours.parallax == theirs.parallax


def test_lost_correlations_are_told():
    row = {name: value for name, value in ROW.items() if name != "pmra_pmdec_hg"}
    assert "of the long proper motion is missing" in jaxrv.read("HD 1.csv", astrometry=Table([row])).notes[-1]


def test_a_survey_star_takes_its_own_row_or_none():
    found, _ = attaching.from_catalogue(jaxrv.read("HD 1.csv"), "many.csv", "other")
    alone, _ = attaching.from_catalogue(jaxrv.read("HD 1.csv"), "hgca.csv", "other")
    assert found.astrometry.motions.hip == 11 and alone.astrometry is None and "not in the catalogue" in alone.notes[-1]


def test_what_is_stored_comes_back_whole():
    found = jaxrv.read("HD 1.csv", astrometry=["hgca.csv", "orbitize.csv"]).astrometry
    assert plain(Astrometry.restored(json.loads(json.dumps(plain(found))))) == plain(found)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit RV --astrometry hgca.csv", "--star-mass"),
        ("fit RV --astrometry orbitize.csv --star-mass 1", "--parallax"),
        ("fit RV --astrometry many.csv --hip 7", "HIP 7 is not in this catalogue"),
        ("fit RV --astrometry hgca.csv --astrometry kima.txt", "count twice"),
        ("fit --astrometry hgca.csv --star-mass 1", "velocities too"),
        ("fit RV --astrometry hgca.csv --star-mass 1 --dynamics n-body", "Keplerian"),
        ("fit RV --hip 7", "go with astrometry"),
        ("inspect hgca.csv", "Give it with --astrometry"),
        ("inspect --astrometry RV", "its columns are not those"),
        ("survey . --out out --astrometry kima.txt --star-mass 1", "one catalogue"),
    ],
)
def test_an_error_names_the_cause(line, words, capsys):
    assert main(["HD 1.csv" if each == "RV" else each for each in line.split()]) == 2
    assert words in capsys.readouterr().err


def test_an_angle_whose_unit_is_in_doubt_is_refused():
    kima = Table(
        [TIME - 2400000, ALONG, 0.1 + 0 * TIME, np.degrees(ANGLE), FACTOR], names=["tcb", "w", "sigw", "psi", "pf"]
    )
    orvara = Table(rows=[[2010.0, 0.6, 0.005, 3.1, 0.01]], names=list("01234"))
    for table in (kima, flattened(ANGLE / 10), orvara):
        with pytest.raises(jaxrv.InputError, match="in doubt"):
            jaxrv.read(astrometry=table)


def test_inspect_says_what_was_read(capsys):
    assert main(["inspect", "--astrometry", "kima.txt", "--astrometry", "orbitize.csv", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["astrometry"]
    assert (found["epochs"]["n_rows"], found["images"]["n_rows"]) == (30, 4)


def test_real_rows_give_the_catalogues_own_chi_squared_and_real_layouts_agree(real_data):
    folder = real_data / "astrometry"
    for row in Table.read(folder / "survey_hgca.csv")[::6]:
        found = jaxrv.read("HD 1.csv", astrometry=folder / "survey_hgca.csv", hip=row["hip_id"]).astrometry.motions
        assert found.chi_squared == pytest.approx(row["chisq"], rel=0.01)
    first, *others = (jaxrv.read(astrometry=x).astrometry.epochs for x in folder.glob("gaia_archive_layout/*"))
    assert len(others) == 2 and all(np.allclose(first.along, each.along, atol=1e-6) for each in others)
    rows = [folder / "HD4747" / name for name in ("hgca.csv", "scans/gaia", "scans/hip1", "scans/hip2")]
    one, two = (jaxrv.read("HD 1.csv", astrometry=[*rows[:2], each]).astrometry.hipparcos_scans for each in rows[2:])
    assert (one.time[0], one.angle[0]) == pytest.approx((two.time[0], two.angle[0]), abs=0.3)
