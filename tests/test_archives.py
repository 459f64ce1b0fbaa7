"""Files as archives and people keep them. All numbers here are made up."""

import re

import numpy as np
import openpyxl
import pytest
from astropy.table import MaskedColumn, Table
from astropy.time import Time
from hypothesis import given, settings
from hypothesis import strategies as st
from test_reader import ERROR, RV, TIME, assert_whole, read, table

import jaxrv
from jaxrv.data.limits import MOST_LINES
from jaxrv.search.screening import known_steps

TWO = ["north"] * 3 + ["south"] * 5


def rows(form, head="", tail=TWO, time=TIME, scale=1):
    cells = zip(time, RV * scale, ERROR * scale, tail, range(701, 709), strict=True)
    return "\n".join([head, *(form.format(*each) for each in cells)]).lstrip("\n") + "\n"


BYTES = """ 1- 11 F11.3 d    BJD   Time
13- 19 F7.2  m/s  RV    Velocity
21- 25 F5.2  m/s  e_RV  Its error
27- 31 F5.2  ---  SVal  ? An index
33- 37 A5    ---  Inst  Spectrograph"""
RULE, PLACED = "-" * 80, "{:11.3f} {:7.2f} {:5.2f} {}"
GAPS = ["      north"] * 3 + [" 0.21 south"] * 5
MRT = f"Title: Made up\n{'=' * 80}\nByte-by-byte Description of file: x.txt\n{RULE}\n"
MRT += " Bytes Format Units Label Explanations\n"
VIZIER = "    Name (a6) Star\n    BJul (d) (F11.3) Date\n    RV (m/s) (F7.2) V\n    e_RV (m/s) (F5.2) Its error\n"


@pytest.mark.parametrize(
    ("text", "instruments"),
    [
        (rows("{},{},{},50,{}", tail=["north,a", *TWO[1:]]), ["north", "south"]),
        (rows("{},{},{},HD 7,{}"), ["north", "south"]),
        (rows(PLACED, f"{MRT}{RULE}\n{BYTES}\n{RULE}", GAPS), ["north", "south"]),
        (rows(PLACED, "#" + BYTES.replace("\n", "\n#"), GAPS), ["north", "south"]),
        (rows("{},{},{},{}", tail=["0.4,north"] * 3 + ["-3.1,2.2,0.5,south"] * 5), ["north", "south"]),
        (rows("{},{},{},{}", "time,rv,err,star,inst", ["HD 7,a"] * 3 + ["GJ 9,b"] * 5), ["a", "b"]),
        (rows("3 Abc  {:11.3f} {:7.2f} {:5.2f}", VIZIER + "------ ----------- ------- -----"), ["rv"]),
        (rows("2023.{4},{0},{1},{2}", "Epoch [yr],Time,RV,e_RV"), ["rv"]),
        (rows("{} {} {} 0 {}", "# epoch value error jitter offset", [0, 0, 0, 1, 1, 1, 1, 1]), ["0", "1"]),
        (rows("{},{},{},4,{}", "bjd,rv,rv_err,instrument_id,instrument_name"), ["north", "south"]),
        (rows(",{4},55,{3},x{4},{0},{1},{2},", tail="kkkjjjjj"), ["j", "k"]),
        (rows("{},{},{}{}", tail=[",", "", ",", "", "", ",", "", ",,,"]), ["rv"]),
        (rows("60{4},{0},{1},{2}", "MJD,JD,RV,e_RV"), ["rv"]),
        (rows("12,{},{},{},{}", "HD,_tab2_1,RVel,e_RVel,Inst"), ["north", "south"]),
        (rows("T1,2023-03-01 04:00:00,{},{},{},0.2,{}"), ["north", "south"]),
        (rows("{},9,1,{},{}", "BJD,RV_drs,e_RV_drs,RV_mlc_nzp,e_RV_mlc_nzp"), ["HARPS"]),
        (
            rows("{},9,1,{},{}" + ",0.5" * 700, "BJD,RVC,E_RVC,AVC,E_AVC," + ",".join(f"RVO_{n}" for n in range(700))),
            ["rv"],
        ),
        (rows("{} {} ({})"), ["rv"]),
    ],
    ids=lambda value: repr(value[:18]),
)
def test_layouts(text, instruments):
    data = read(text)
    assert_whole(data)
    assert data.instruments == instruments


def test_archives_bring_their_indicators_times_and_changes():
    head = "Time [MJD-40000],CCF RV [m/s],CBC RV [m/s],CBC RV Error [m/s],CCF FWHM,spectro_smw,spectro_smw_err,DLW_104"
    data = read(rows("{0},7,{1},{2},{4},{4},{4},{4}", head, time=TIME - 2440000.5))
    np.testing.assert_allclose([data.time + data.time_offset, data.rv], [TIME, RV])
    assert list(data.activity_indicators()) == ["CCF FWHM", "spectro_smw"] and "not CCF RV" in " ".join(data.notes)
    bank = read(table("BJD,RV_mlc_nzp,e_RV_mlc_nzp", "{},{},{}", time=2456000.5 + 500 * np.arange(8)))
    assert [step.time for step in known_steps(bank, ())] == [2457170, 2459000]


@pytest.mark.parametrize(("row", "reason"), [("1.5 0", "error of zero"), ("99991000.5 1.2", "impossible velocity")])
def test_one_bad_row_never_costs_the_file(row, reason):
    data = read(table("bjd rv err") + f"2460100.5 {row}\n")
    assert_whole(data)
    assert re.search(f"{reason}.* line 10", " ".join(data.notes))


def test_a_stars_own_velocity_is_in_kilometres():
    assert read("\n".join(f"{t} {-41 + v / 100} 0.3" for t, v in zip(TIME, RV, strict=True))).error[0] == 300


MANY = rows("{3},{0},{1},{2}", "HD,BJD,RV,e_RV", [11, 11, 11, 12, 12, 12, 13, 13])


@pytest.mark.parametrize("name", ["HD 12", "hd12", "12"])
def test_one_star_of_many(name):
    np.testing.assert_array_equal(read(MANY, star=name).rv, RV[3:6])


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (MANY, {}, "3 stars .HD 11.*--star"),
        (MANY, {"star": "HD 1"}, "no star"),
        (rows("{} {} {} {}", tail=["HD1", "HIP2"] * 4), {}, "2 stars"),
        (table() + table(time=TIME + 50, scale=1e-3), {}, "from line 11.*km/s"),
        (re.sub(r"-([\d.]+)", r"(\1)", table("bjd rv err")), {}, r"\(3.25\).*line 3.*minus sign"),
    ],
    ids=lambda value: repr(value)[:18],
)
def test_refusals(text, options, cause):
    with pytest.raises(jaxrv.InputError, match=cause):
        read(text, **options)


DAMAGE = {
    "": lambda cells: cells,
    "no indicator": lambda cells: [*cells[:3], ""],
    "footnote": lambda cells: [*cells, "a"],
    "marked": lambda cells: [cells[0], f"{cells[1]}b", *cells[2:]],
    "trailing": lambda cells: [*cells, "", ""],
    "no velocity": lambda cells: [cells[0], "nan", *cells[2:]],
    "no error": lambda cells: [*cells[:2], "0", cells[3]],
    "words": lambda cells: ["cloudy", "night"],
}
HARMLESS = ("", "no indicator", "footnote", "marked", "trailing")


@settings(max_examples=300)
@given(
    st.dictionaries(st.integers(0, 7), st.sampled_from(list(DAMAGE)), max_size=2),
    st.sampled_from(",;\t "),
    st.booleans(),
)
def test_no_row_vanishes_without_a_note(damage, separator, titled):
    whole = [[*map(str, row), str(7000 + row[2])] for row in zip(TIME, RV, ERROR, strict=True)]
    lines = [["bjd", "rv", "err", "fwhm"]] * titled + [DAMAGE[damage.get(i, "")](row) for i, row in enumerate(whole)]
    data = read("\n".join(map(separator.join, lines)))
    told = re.findall(r"(\d+)(?:-(\d+))?", " ".join(re.findall(r"lines? [-\d, ]+", " ".join(data.notes))))
    spans = [(int(first), int(last or first)) for first, last in told]
    for row, time in enumerate(TIME):
        if time in data.time:
            assert (data[data.time == time].rv[0], data[data.time == time].error[0]) == (RV[row], ERROR[row])
        else:
            assert damage[row] not in HARMLESS
            assert damage[row] == "words" or any(first <= row + 1 + titled <= last for first, last in spans)


def test_masked_values_are_missing_and_never_zero():
    columns = Table(
        {"time": TIME, "rv": MaskedColumn(RV, mask=RV > 30, unit="m/s"), "error": MaskedColumn(ERROR, unit="m/s")}
    )
    for data in (jaxrv.read(columns), jaxrv.RVData(Time(TIME, format="jd"), columns["rv"], columns["error"])):
        np.testing.assert_array_equal(data.rv, RV[RV < 30])
        assert "dropped" in data.notes[-1]


def test_a_long_spreadsheet_is_refused_unparsed(tmp_path, monkeypatch):
    book = openpyxl.Workbook(write_only=True)
    page = book.create_sheet()
    for _ in range(MOST_LINES + 200):
        page.append([1])
    book.save(tmp_path / "long.xlsx")
    monkeypatch.setattr(openpyxl, "load_workbook", lambda *_, **__: pytest.fail("it was parsed"))
    with pytest.raises(jaxrv.InputError, match="limit"):
        jaxrv.read(tmp_path / "long.xlsx")
