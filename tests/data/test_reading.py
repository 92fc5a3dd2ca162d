"""Exports as people save them give the clean file's readings, or a named cause."""

import datetime
import re
from contextlib import suppress

import numpy as np
import openpyxl
import pytest
from data.exports import CLEAN, read
from hypothesis import given, settings
from hypothesis import strategies as st

from backoff_fw import StudyError
from backoff_fw._data import history
from backoff_fw._data.keys import DataKeys
from backoff_fw._study.numerals import to_number

HEADER, *ROWS = CLEAN.splitlines()
CELLS = [row.split(",") for row in ROWS]
MOMENTS = [datetime.datetime.fromisoformat(cells[0]) for cells in CELLS]
GERMAN = CLEAN.replace(",", ";").replace(".", ",").replace(",PV", ".PV")


def dated(spelling, header=HEADER):
    rows = (f"{m.strftime(spelling)},{c[1]},{c[2]}" for m, c in zip(MOMENTS, CELLS, strict=True))
    return "\n".join([header, *rows])


def counted(heading, count):
    rows = (f"{count(m)},{c[1]}" for m, c in zip([0, 1, 2, 4], CELLS, strict=True))
    return "\n".join([f"{heading},TI101.PV", *rows])


def assert_clean(found, column="TI101.PV"):
    time, values, left_out = found.readings[column]
    assert time == pytest.approx([0, 1, 4]) and values.tolist() == [20.5, -1.25, 1234.5]
    assert left_out >= 1 and any("left out" in note for note in found.notes)


WITH_DATES = {
    "clean": CLEAN,
    "utf-16 and tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "decimal commas": GERMAN.replace("1234", "1.234").replace("Bad", "Störung").encode("cp1252"),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("-1.25", "(1.25)"),
    "typeset": GERMAN.replace("1234", "1\u202f234").replace(";-", ";\u2212"),
    "spaces": CLEAN.replace(",", "  "),
    "titles": "sep=,\nUnit 3; March\nTags:,FI102.PV,TI101.PV\n\n" + CLEAN,
    "units and a footer": CLEAN.replace("PV\n", "PV\n,°C,t/h\n") + ",,\nMaximum,9999,4\n",
    "pages": CLEAN.replace("2025-03-14 00:00", f"{HEADER}\n2025-03-14 00:00"),
    "a long heading": CLEAN.replace("TI101.PV", '"\\\\server\\ti101.pv\n[°C]"'),
    "units in the cells": re.sub(r"(,[-0-9.]+),", r"\1 °C,", CLEAN),
    "newest first": "\n".join([HEADER, *ROWS[::-1]]),
    "a row twice": "\n".join([HEADER, ROWS[0], *ROWS]),
    "a quality": "time,TI101.PV,Quality\n"
    + re.sub(r",3\.\d+", ",Good", "\n".join(ROWS)).replace("Bad,Good", "0,Bad"),
    "a row for each tag": "Tag,Timestamp,Value\n"
    + "".join(f"FI102.PV,{t},{flow}\nTI101.PV,{t},{heat}\n" for t, heat, flow in CELLS),
    "times of its own": "t,FI102.PV,t,TI101.PV\n"
    + "".join(f"2025-03-13 23:58,{flow},{t},{heat}\n" for t, heat, flow in CELLS),
    "day first": dated("%d/%m/%Y %H:%M"),
    "month first": dated("%m/%d/%y %I:%M:%S %p"),
    "points": dated("%d.%m.%y %H.%M.%S"),
    "month by name": dated("%d-%b-%y %H:%M:%S.000"),
    "in words": dated('"%A, %B %d, %Y %H:%M"'),
    "in German": dated("%d. März %Y %H:%M"),
    "in Japanese": dated("%Y年%m月%d日 %H:%M").encode("cp932"),
    "with a zone": dated("%Y-%m-%dT%H:%M:%S+01:00"),
    "packed": dated("%Y%m%dT%H%M%S"),
    "no midnight": CLEAN.replace(" 00:00", ""),
    "two columns": dated("%d.%m.%Y,%H:%M", f"date,{HEADER}"),
    "serial days": counted("Date", lambda m: 45730 + (m - 2) / 1440),
    "unix": counted("timestamp", lambda m: 1741910280 + 60 * m),
}


@pytest.mark.parametrize("content", WITH_DATES.values(), ids=WITH_DATES)
def test_exports_as_people_save_them(tmp_path, content):
    assert_clean(found := read(tmp_path, content))
    assert found.date(3) == "2025-03-14 00:01:00"


@pytest.mark.parametrize(
    "content",
    [dated("%H:%M"), counted("time_s", lambda m: 60 * m + 7), counted("t", lambda m: m)],
    ids=["times of day", "seconds", "the model's unit"],
)
def test_times_without_dates(tmp_path, content):
    assert_clean(found := read(tmp_path, content))
    assert not found.has_dates


@pytest.mark.parametrize(
    ("name", "encoding"), [("Przepływ", "cp1250"), ("Průtok", "cp1250"), ("温度", "gbk")]
)
def test_a_heading_is_found_whatever_code_page_was_guessed(tmp_path, name, encoding):
    assert_clean(read(tmp_path, CLEAN.replace("TI101.PV", name).encode(encoding), name), name)


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the export"])
    sheet = book.create_sheet("March")
    for row in [["Unit 3"], [], [None, *HEADER.split(",")]]:
        sheet.append(row)
    for moment, value in zip(MOMENTS, [20.5, "-1,25", "#N/A", 1234.5], strict=True):
        sheet.append([None, moment, value, 3])
    book.save(path := tmp_path / "export.xlsx")
    assert_clean(history.read_history(path, ["TI101.PV"], DataKeys(), "min"))
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(StudyError, match="March and March Copy both fit"):
        history.read_history(path, ["TI101.PV"], DataKeys(), "min")
    assert_clean(history.read_history(path, ["TI101.PV"], DataKeys(sheet="March"), "min"))


def night(clock_times):
    return "time,x\n" + "".join(f"2025-10-26 {t},{i}\n" for i, t in enumerate(clock_times.split()))


@pytest.mark.parametrize(
    ("content", "values"),
    [
        (night("01:30 02:00 02:30 02:00 02:30 03:00"), [0, 1, 2, 3, 4, 5]),
        (night("01:30 02:00 02:00 02:30 02:30 03:00"), [0, 1, 3, 2, 4, 5]),
        (night("03:00 02:30 02:00 02:30 02:00 01:30"), [5, 4, 3, 2, 1, 0]),
        (night("01:30+02 02:00+02 02:30+02 02:00+01 02:30+01 03:00+01"), [0, 1, 2, 3, 4, 5]),
    ],
    ids=["as it passed", "sorted", "newest first", "with offsets"],
)
def test_the_hour_that_repeats_in_autumn(tmp_path, content, values):
    found = read(tmp_path, content, "x", "h")
    assert found.readings["x"].time.tolist() == [0, 0.5, 1, 1.5, 2, 2.5]
    assert found.readings["x"].values.tolist() == values
    assert found.date(2.25) == "2025-10-26 02:45:00"
    assert any("comes twice" in note for note in found.notes) == ("+" not in content)


def test_two_readings_at_one_time_are_both_kept_and_a_gap_is_named(tmp_path):
    found = read(tmp_path, night("11:00 11:01 11:01 11:02 11:03 15:00"), "x")
    assert found.readings["x"].time.tolist() == [0, 1, 1.5, 2, 3, 240]
    assert "several readings" in found.notes[0]
    assert "from 2025-10-26 11:03:00 to 2025-10-26 15:00:00" in found.notes[1]


def test_the_rest_of_the_column_settles_a_date(tmp_path):
    days = "time,x\n03/04/2025 06:00,1\n03/04/2025 18:00,1\n{} 06:00,2\n"
    for second, first in [("04/04", "04-03"), ("03/05", "03-04"), ("25/04", "04-03")]:
        found = read(tmp_path, days.format(f"{second}/2025"), "x")
        assert found.date(0) == f"2025-{first} 06:00:00"
        assert any("read with date_order" in note for note in found.notes) == (second < "13")
    with pytest.raises(StudyError, match="more than one way"):  # Three days, or three months?
        read(tmp_path, "time,x\n01/01/2025,1\n01/02/2025,2\n01/03/2025,3\n", "x")
    one_day = "time,x\n03/04/2025 06:00,1\n03/04/2025 07:00,2\n"
    with pytest.raises(StudyError, match=r"date_order: '03/04/2025' can be read in more than one"):
        read(tmp_path, one_day, "x")
    assert read(tmp_path, one_day, "x", date_order="mdy").date(0) == "2025-03-04 06:00:00"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace("TI101", "TI110"), "Did you mean 'TI110.PV'"),
        (CLEAN.replace("FI102", "TI101"), "heads two columns"),
        (GERMAN.replace(";", ","), r"csv:2: has 5 cells under 3 headings"),
        (CLEAN.replace("1234.5", ">1000"), r"csv:5: has '>1000'"),
        (GERMAN.replace("1234,5", "1234.5"), r"csv:5: has '1234.5'"),
        ("t;TI101.PV\n0;1,234\n1;1,500\n", "'1,234' may have decimals or thousands"),
        ("t;TI101.PV\n0;987\n1;1.234\n", "'1.234' may have decimals or thousands"),
        ("t;TI101.PV;x\n0;20,209;3.5\n1;20,416;3.6\n", "'20,209' may have decimals"),
        ("time,TI101.PV\n", "no row with a time"),
        ("T,TI101.PV\n350,20\n352,21\n349,22\n", "no column of times"),
        ("row,TI101.PV\n1,20\n2,21\n", "no column of times"),
        ("t,TI101.PV\n0,Bad\n1,20\n", "fewer than two good readings"),
        (dated("%d/%m/%Y %H:%M").replace("13/03", "03/13"), "no other order fits"),
        (b"PK\x03\x04 cut short", "no workbook"),
        (b"\x89PNG\0\0\0", "not a text file"),
        ("", "has no column"),
    ],
)
def test_what_is_ambiguous_or_damaged_is_named(tmp_path, content, cause):
    with pytest.raises(StudyError, match=cause):
        read(tmp_path, content)


def test_other_columns_settle_three_digits_after_a_mark(tmp_path):
    for first, other, value in [
        ("20,209", "3,5", 20.209),
        ("987", "3.5", 987),
        ("2,5", "3.5", 2.5),
    ]:
        found = read(tmp_path, f"t;x;y\n0;{first};{other}\n1;1,234;1\n", "x").readings["x"]
        assert found.values.tolist() == [value, 1234 if first == "987" else 1.234]


def test_past_the_limits_nothing_is_read(tmp_path, monkeypatch):
    for limit, cause in [("MAX_ROWS", "more than 3 rows"), ("MAX_DATA_BYTES", "larger than")]:
        monkeypatch.setattr(history, limit, 3)
        with pytest.raises(StudyError, match=cause):
            read(tmp_path, CLEAN)


def test_rows_read_in_pieces_are_the_same(tmp_path, monkeypatch):
    monkeypatch.setattr(history, "_ROWS_AT_ONCE", 2)
    assert_clean(read(tmp_path, GERMAN))


@given(st.floats(-1e12, 1e12), st.sampled_from([",.", ".,", " ,", "'."]))
def test_a_number_is_read_as_it_was_written(number, signs):
    text = f"{number:,.4f}".translate(str.maketrans(",.", signs))
    assert to_number(text, signs[1]) == float(f"{number:.4f}")
    assert np.isfinite(to_number(f"{number:e}", "."))


@settings(max_examples=150)
@given(st.sampled_from(sorted(WITH_DATES)), st.integers(0, 200), st.integers(0, 9), st.data())
def test_a_damaged_export_is_read_or_refused(tmp_path_factory, name, place, cut, data):
    content = WITH_DATES[name]
    content = content.encode() if isinstance(content, str) else content
    stray = data.draw(st.text('0123456789:.,;-/"e \n\tx\u00b0', max_size=12)).encode()
    with suppress(StudyError):
        found = read(
            tmp_path_factory.getbasetemp(), content[:place] + stray + content[place + cut :]
        )
        time, values, _ = found.readings["TI101.PV"]
        assert np.all(np.diff(time) > 0) and np.isfinite(values).all() and found.date(time[-1])
