"""Files whose format says more than their text does: fields with IDs, units, formulas, quoted cells and time scales."""

import csv
import io
import sys

import numpy as np
import openpyxl
import pytest
from astropy import units
from astropy.table import QTable, Table
from astropy.time import Time
from hypothesis import given
from hypothesis import strategies as st

import jaxrv
from jaxrv.data.times import in_own_system

TIME, RV, ERROR = 2459000.3 + 7.1 * np.arange(9), 20 * np.sin(np.arange(9.0)), np.full(9, 1.5)


def votable(*tables):
    def one(columns):
        fields = "".join(
            f'<FIELD name="{name}" ID="c{id(x)}" datatype="double" unit="{unit}"/>' for name, unit, x in columns
        )
        rows = "".join(
            f"<TR>{''.join(f'<TD>{x}</TD>' for x in row)}</TR>"
            for row in zip(*(each[2] for each in columns), strict=True)
        )
        return f"<TABLE>{fields}<DATA><TABLEDATA>{rows}</TABLEDATA></DATA></TABLE>"

    return f'<?xml version="1.0"?><VOTABLE version="1.4"><RESOURCE>{"".join(map(one, tables))}</RESOURCE></VOTABLE>'


def test_a_votable_is_read_by_its_names_and_from_the_table_with_velocities(tmp_path):
    velocities = [
        ("BJD", "d", TIME),
        ("FWHM", "km/s", 7 + RV / 999),
        ("RV", "mm.s**-1", 1e3 * RV),
        ("e_RV", "m/s", ERROR),
    ]
    (tmp_path / "star.vot").write_text(votable([("mass", "solMass", [1.0])], velocities))
    data = jaxrv.read(tmp_path / "star.vot")
    np.testing.assert_allclose([data.rv, data.error], [RV, ERROR])
    assert list(data.indicators) == ["FWHM"]


@pytest.mark.parametrize("unit", ["mm/s", "km/h", "AU/d", "cm/s", "10 m/s", "m/d"])
def test_any_unit_of_velocity_is_converted(unit, tmp_path):
    rv, error = ((values * units.m / units.s).to(unit) for values in (RV, ERROR))
    table = QTable({"bjd": TIME, "rv": rv, "rv_err": error})
    table.write(tmp_path / "star.ecsv")
    rows = zip(TIME, rv.value, error.value, strict=True)
    (tmp_path / "star.csv").write_text(
        f"bjd,rv ({unit}),rv_err ({unit})\n" + "".join(f"{t},{v},{e}\n" for t, v, e in rows)
    )
    for source in (table, Table(table), tmp_path / "star.ecsv", tmp_path / "star.csv"):
        data = jaxrv.read(source)
        np.testing.assert_allclose([data.rv, data.error], [RV, ERROR], rtol=1e-9)


@pytest.mark.parametrize("title", ["rv", "remark"])
def test_formulas_with_no_stored_values_are_refused_where_they_matter(title, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["bjd", title, "rv_raw", "rv_err"])
    for row, (time, rv) in enumerate(zip(TIME, RV, strict=True), 2):
        book.active.append([time, f"=C{row}-3", rv, 1.5])
    book.save(tmp_path / "star.xlsx")
    if title == "remark":
        assert len(jaxrv.read(tmp_path / "star.xlsx")) == 9
    else:
        with pytest.raises(jaxrv.InputError, match=r"B2, have no stored values.*save it again"):
            jaxrv.read(tmp_path / "star.xlsx")


@given(
    st.lists(
        st.sampled_from(["ok", "clouds\nlate", 'a "b"\r\n\r\nc', "1,2\n3,4,5", '6" seeing']), min_size=9, max_size=9
    )
)
def test_a_line_break_in_a_quoted_cell_loses_no_row(tmp_path_factory, remarks):
    text, file = io.StringIO(), tmp_path_factory.getbasetemp() / "breaks.csv"
    csv.writer(text).writerows(
        [["bjd", "remark", "rv\n(km/s)", "rv_err\n(km/s)"], *zip(TIME, remarks, RV, ERROR, strict=True)]
    )
    file.write_text(text.getvalue(), newline="")
    np.testing.assert_allclose(jaxrv.read(file).rv, 1000 * RV)


def test_an_instant_is_the_same_in_any_scale():
    utc = Time(TIME, format="jd", scale="utc")
    for data in (jaxrv.RVData(utc, RV, ERROR), jaxrv.read(QTable({"time": utc, "rv": RV, "error": ERROR}))):
        assert "69 s" in " ".join(data.notes)
        np.testing.assert_allclose([data.time, in_own_system(data[:5], utc.tdb)], [TIME, TIME], rtol=0, atol=1e-8)
    both = jaxrv.read(*(QTable({"time": time, "rv": RV, "error": ERROR}) for time in (utc, utc.tdb)))
    np.testing.assert_allclose(both.time[:9], both.time[9:], rtol=0, atol=1e-8)


def test_a_missing_library_is_not_a_damaged_file(tmp_path, monkeypatch):
    openpyxl.Workbook().save(tmp_path / "star.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(jaxrv.InputError, match="Install openpyxl"):
        jaxrv.read(tmp_path / "star.xlsx")
