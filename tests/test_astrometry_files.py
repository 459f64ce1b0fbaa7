"""Astrometry is read in each of its layouts, and what cannot be fitted is refused with its cause."""

import json

import common
import numpy as np
import pytest
import simulations
from astropy.table import Table
from hypothesis import given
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


def test_titles_units_and_a_spreadsheets_habits_do_not_change_the_images(tmp_path):
    names, *rows = (tmp_path / "orbitize.csv").read_text().replace(",", ";").replace(".", ",").splitlines()
    (tmp_path / "saved.csv").write_text("\n".join(["sep=;", "Images of 2016", names, "d;mas;deg;deg;;mas", *rows]))
    saved, plainly = (plain(jaxrv.read(astrometry=name).astrometry) for name in ("saved.csv", "orbitize.csv"))
    assert saved == plainly
    (tmp_path / "saved.csv").write_text("\n".join([names, *rows, "#DIV/0!" + rows[0][rows[0].index(";") :]]))
    with pytest.raises(jaxrv.InputError, match="position 5 lacks a value"):
        jaxrv.read(astrometry="saved.csv")


def test_a_file_of_orbitize_brings_its_velocities():
    rows = ["epoch,object,sep,sep_err,pa,pa_err,rv,rv_err", "55000,1,600,5,100,0.5,,", "55010,0,,,,,0.25,0.002"]
    with open("joint.csv", "w") as stream:
        stream.write("\n".join(rows))
    data = jaxrv.read(astrometry="joint.csv")
    assert (data.time[0], data.rv[0], data.error[0]) == (2455010.5, 250, 2)
    assert "were left out" in jaxrv.read("HD 1.csv", astrometry="joint.csv").notes[-1]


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
    row = {name: 0.0 if name.startswith("pmra_pmdec") else value for name, value in ROW.items()}
    assert "damaged export" in jaxrv.read("HD 1.csv", astrometry=Table([row])).notes[-1]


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
