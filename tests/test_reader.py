import gzip
import tempfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas
import pytest
from astropy import units
from astropy.table import QTable
from astropy.time import Time
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxrv
from jaxrv.data.limits import MOST_BYTES, MOST_LINES

TIME, RV, ERROR = (
    2460000.25 + 3.5 * np.arange(8),
    np.array([12.5, -3.25, 40, 7.75, -21.5, 0.5, 18, -9]),
    1.5 + np.arange(8) / 4,
)


def read(*texts, **options):
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in "abc"[: len(texts)]]
        for path, text in zip(paths, texts, strict=True):
            path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return jaxrv.read(*paths, **options)


def table(head="", row="{} {} {}", time=TIME, scale=1):
    return (
        "\n".join([head, *(row.format(*cells) for cells in zip(time, RV * scale, ERROR * scale, strict=True))]) + "\n"
    )


def assert_whole(data):
    np.testing.assert_allclose([data.time - TIME, data.rv - RV, data.error - ERROR], 0, atol=1e-7)


@settings(max_examples=200)
@given(
    separator=st.sampled_from([",", ";", "\t", " ", "   ", " | ", ", "]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    names=st.sampled_from(
        [("time", "mnvel", "errvel"), ("BJD", "RV", "e_RV"), ("RJD", "VRAD", "SVRAD"), ("jd", "rv(m/s)", "rv_err")]
    ),
    order=st.permutations(range(4)),
    title=st.sampled_from(["", "Étoile HD 1, 2021", "# saved 2021-03-04"]),
    commented=st.booleans(),
    comma=st.booleans(),
)
def test_however_it_was_saved(separator, encoding, ending, names, order, title, commented, comma):
    rows = [[*names, "inst"], *([*map(str, cells), "Hélène"] for cells in zip(TIME, RV, ERROR, strict=True))]
    lines = [separator.join(row[place] for place in order) for row in rows]
    lines = [line.replace(".", ",") if comma and "," not in separator else line for line in lines]
    data = read(ending.join([title, "# " * commented + lines[0], *lines[1:]]).encode(encoding))
    assert_whole(data)
    assert data.instruments == ["Hélène"]


@given(
    st.sets(st.integers(0, 7), min_size=1, max_size=3),
    st.integers(0, 2),
    st.sampled_from(["", "nan", "--", "-9999999", "oops"]),
    st.sampled_from([",", "\t", " "]),
)
def test_a_missing_value_drops_its_row_and_shifts_nothing(rows, column, mark, separator):
    cells = [[*map(str, row), str(7000.5 + row[2])] for row in zip(TIME, RV, ERROR, strict=True)]
    for row in rows:
        cells[row][column] = mark
    data = read("\n".join(map(separator.join, [["time", "rv", "err", "fwhm"], *cells])))
    np.testing.assert_array_equal([data.rv, data.error], np.delete([RV, ERROR], list(rows), 1))
    assert f"dropped: line{'s' * (len(rows) > 1)} {min(rows) + 2}" in " ".join(data.notes)


@settings(max_examples=300)
@given(
    st.one_of(
        st.binary(max_size=200),
        st.text('0123456789.,;-e \t\n"#&|rvtimo', max_size=200),
        st.builds(
            lambda i, x: table("t rv err")[:i] + x + table("t rv err")[i:], st.integers(0, 150), st.text(max_size=4)
        ),
    )
)
def test_anything_is_read_or_refused_in_words(content):
    try:
        assert (read(content).error > 0).all()
    except jaxrv.InputError as error:
        assert len(str(error)) < 600


@pytest.mark.parametrize(
    "text",
    [
        table(scale=1e-3),
        table("# units: km/s", scale=1e-3),
        table("# K = 0.03 km/s"),
        table("Time (d)  RV (km s^-1)  Error (km s^-1)", scale=1e-3),
        table("time,rv_kms,err_kms", "{},{},{}", scale=1e-3),
        table("0,1,2", "{},{},{}"),
        table("Zeit;Geschwindigkeit;Fehler", "{};{};{}"),
        table("# 1 BJD\n# 2 e_RV\n# 3 RV", "{0} {2} {1}"),
        table(r"BJD & RV (m\,s$^{-1}$) & $\sigma_{RV}$ \\", r"{} & ${} \pm {}$ \\").replace("-", "$-$"),
        table("time;rv;err", "{:,};{};{}"),
        table("", "{} {:.3E} {}").replace("E", "D").replace("-", "\u2212"),
        table("date rv err", time=Time(TIME, format="jd").iso),
        table("date,rv,err", "{},{},{}", time=Time(TIME, format="jd").strftime("%d/%m/%Y %H:%M")),
        table("date,time,rv,err", "{},{},{}", time=Time(TIME, format="jd").strftime("%d-%b-%Y,%H:%M:%S")),
        gzip.compress(table().encode(), mtime=0),
    ],
    ids=lambda text: repr(text[:25]),
)
def test_dialects(text):
    assert_whole(read(text))


@pytest.mark.parametrize(
    "form", ["fits", "votable", "ascii.ecsv", "ascii.ipac", "ascii.mrt", "ascii.rdb", "ascii.latex", "ascii.aastex"]
)
def test_what_astropy_writes(tmp_path, form):
    QTable(
        {"bjd": TIME * units.day, "rv": RV / 1000 * units.km / units.s, "rv_err": ERROR / 1000 * units.km / units.s}
    ).write(tmp_path / "star", format=form)
    assert_whole(jaxrv.read(tmp_path / "star"))


def test_workbooks_and_tables_in_memory(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["My star"],
        [],
        ["Date", "RV", "Error"],
        *zip(Time(TIME, format="jd").datetime, RV, ERROR, strict=True),
    ]:
        book.active.append(row)
    book.save(tmp_path / "star")
    assert_whole(jaxrv.read(tmp_path / "star"))
    frame = jaxrv.read(pandas.DataFrame({"time": TIME, "rv": RV, "err": ERROR, "fwhm": RV + 1}).set_index("time"))
    assert_whole(frame)
    np.testing.assert_array_equal(frame.indicators["fwhm"], RV + 1)
    columns = Time(TIME, format="jd"), RV / 1000 * units.km / units.s, ERROR * units.m / units.s
    assert_whole(jaxrv.read(QTable(columns, names=("time", "rv", "error"))))
    assert_whole(jaxrv.RVData(*columns))


def test_columns_by_option():
    assert_whole(read(table("c a b", "{2} {0} {1}"), columns={"time": "A", "rv": 3, "error": "c"}))


def test_names_with_spaces_and_duplicates():
    data = read(table("", "{} {} {} HARPS") + table("", "{} {} {} HARPS N"))
    assert data.instruments == ["HARPS", "HARPS N"] and "lines 11-18" in data.notes[-1]


@pytest.mark.parametrize(
    ("head", "offset"),
    [("rjd v e", 2400000), ("MJD rv err", 2400000.5), ("BJD-2457000 rv err", 2457000), ("", 2450000)],
)
def test_files_are_brought_to_one_unit_and_time_system(head, offset):
    data = read(table(), table(head, time=TIME - offset, scale=1e-3))
    assert data.instruments == ["a", "b"] and "moved to JD" in " ".join(data.notes)
    assert_whole(data[8:])


def test_half_a_day_is_never_guessed():
    files = table(), table(time=TIME - 2400000.5)
    with pytest.raises(jaxrv.InputError, match=r"MJD.*--time-offset"):
        read(*files)
    assert_whole(read(*files, time_offset=[0, 2400000.5])[8:])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no rows of numbers"),
        ("only words\nhere", "no rows of numbers"),
        (b"\x89PNG\0\0\1", "not text"),
        (b"PK\x03\x04 cut short", "damaged"),
        (table("t rv err", "{0} {2} {1}"), "positive, but line 3"),
        (table("time rv fwhm"), "--error-column"),
        (table().replace(" -", " ~"), "not plain numbers"),
        (table(scale=0.06), "--unit"),
        (table("", "{} {} {}").replace(" ", ",").replace(".", ","), "commas"),
        (table("", "2021 3 {1} {2}"), "do not look like"),
        (table("", "{1} {0} {2}"), "do not look like"),
        (table("date rv err", time=[f"0{day}/02/2021" for day in range(1, 9)]), "day or the month"),
        (table("time rv err") + table("time err rv"), "another table"),
        (table("star time rv err", "A {} {} {}") + table("", "B {} {} {}"), "2 stars"),
        (table("time err rv", "{} {} {} 5 6"), "header has 3 names"),
        ("1 2 3.5\n" * (MOST_LINES + 100), "limit"),
        ("1 " * 2100 + "\n" + "2 " * 2100, "limit"),
    ],
    ids=lambda text: repr(text[:20]),
)
def test_refusals_name_the_cause(text, cause):
    with pytest.raises(jaxrv.InputError, match=cause):
        read(text)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge").open("wb") as stream:
        stream.truncate(100 * MOST_BYTES)
    with pytest.raises(jaxrv.InputError, match="limit of 64 MB"):
        jaxrv.read(tmp_path / "huge")


def test_a_binary_in_kilometres_with_no_unit_gets_a_question():
    random = np.random.default_rng(0)
    rows = zip(2457000.3 + 17.1 * np.arange(14), random.normal(9, 20, 14), random.uniform(0.2, 0.9, 14), strict=True)
    text = "".join("{:.4f} {:.2f} {:.2f}\n".format(*row) for row in rows)
    with pytest.raises(jaxrv.InputError, match="a planet in m/s or a binary in km/s"):
        read(text)
    assert (read(text, unit="km/s").unit, read("# HARPS\n" + text).unit) == ("km/s", "m/s")


@pytest.mark.parametrize(("head", "level"), [("", 1.0), ("time flux flux_err", 5400.0), ("bjd mag err", 11.2)])
def test_a_light_curve_is_not_taken_for_velocities(head, level):
    flux = level * np.random.default_rng(0).normal(1, 0.001, 80)
    rows = (f"{2458000 + 0.02 * row:.4f} {value:.5f} {0.001 * level}" for row, value in enumerate(flux))
    with pytest.raises(jaxrv.InputError, match="light curve"):
        read("\n".join([head, *rows]))
