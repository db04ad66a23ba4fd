"""Small files, each with one thing that real files have."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest

import seasonal_jax as sj

NA = None


def read(text, **options):
    return sj.read_cases(io.StringIO(text.replace(" / ", "\n")), **options)


def rows(frame):
    """The first start, the rows' lengths (one, if all are alike) and the counts."""
    lengths = frame["end"] - frame["start"]
    dated = lengths.dtype.kind == "m"
    lengths = (lengths.dt.days if dated else lengths).tolist()
    counts = [None if np.isnan(count) else count for count in frame["cases"]]
    first = str(frame["start"][0].date()) if dated else frame["start"][0]
    return first, lengths[0] if len(set(lengths)) == 1 else lengths, counts


def dated(days, counts=None):
    counts = counts or [5] * len(days)
    dates = np.datetime64("2024-01-01") + np.array(days, "timedelta64[D]")
    lines = [f"{date},{n}" for date, n in zip(dates, counts, strict=True)]
    return " / ".join(["date,cases", *lines])


def weekly(*counts):
    return dated(range(0, 7 * len(counts), 7), counts)


JAN = ("2024-01-01", 7, [3, 9, 4])


@pytest.mark.parametrize(
    "text",
    [
        "2024-01-01,3 / 2024-01-08,9 / 2024-01-15,4",
        "cases,date / 3,2024-01-01 / 9,2024-01-08 / 4,2024-01-15",
        ",date,n / 0,2024-01-01,3 / 1,2024-01-08,9 / 2,2024-01-15,4",
        "date,n / 1,2024-01-01,3 / 2,2024-01-08,9 / 3,2024-01-15,4",
        "date   n / 2024-01-01   3 / 2024-01-08   9 / 2024-01-15   4",
        "sep=; / date;n / 2024-01-01;3 / 2024-01-08;9 / 2024-01-15;4",
        "date,n / 2024-01-01,3 / date,n / 2024-01-08,9 / 2024-01-15,4* / Total,16 / * provisional",
        "date,n / 2024-01-01,3 / 2024-01-08,9 / 2024-01-15,4 / ,16",
        "date,n / 2024-01-01,3 / 2024-01-08,9 / 2024-01-15,4 / Source: Ministry of Health, 2024",
        "date,n / 45292,3 / 45299,9 / 45306,4",
        "date,n / 20240101,3 / 20240108,9 / 20240115,4",
        "date,n / 2024-01-01T00:00:00+04:00,3 / 2024-01-08T00:00:00+04:00,9 / 2024-01-15T00:00Z,4",
        "date;cas / 1er janvier 2024;3 / 8 janvier 2024;9 / 15 janv. 2024;4",
        "Week ending,n / 2024-01-07,3 / 2024-01-14,9 / 2024-01-21,4",
        "start,end,n / 2024-01-01,2024-01-07,3 / 2024-01-08,2024-01-14,9 / 2024-01-15,2024-01-21,4",
        "start,end,n / 2024-01-01,2024-01-08,3 / 2024-01-08,2024-01-15,9 / 2024-01-15,2024-01-22,4",
        "week_start_date,week_end_date,n / 2024-01-01,2024-01-07,3 / 2024-01-08,2024-01-14,9 / "
        "2024-01-15,2024-01-21,4",
        "when,n / 1 Jan 2024 to 7 Jan 2024,3 / 8 Jan 2024 to 14 Jan 2024,9 / "
        "15 Jan 2024 to 21 Jan 2024,4",
        "year,month,day,n / 2024,1,1,3 / 2024,1,8,9 / 2024,1,15,4",
        "year,week,n / 2024,1,3 / ,2,9 / ,3,4",
        "year,week,n / 2.024E+03,1.0E+00,3 / 2.024E+03,2.0E+00,9 / 2.024E+03,3.0E+00,4",
        "week,n / 2024-W01,3 / 2024w2,9 / 2024 W03,4",
        "week,n / 2024.01,3 / 2024.02,9 / 2024.03,4",
        'week,n / "202,401",3 / "202,402",9 / "202,403",4',
        "semaine;n / 2024-S01;3 / 2024-S02;9 / 2024-S03;4",
        "KW;Fälle / 01/2024;3 / 02/2024;9 / 03/2024;4",
        "Dengue in 2024 / week,n / 1,3 / 2,9 / 3,4",
        "place,2024-01-01,2024-01-08,2024-01-15 / Yap,3,9,4",
        "place;01.01.2024;08.01.2024;15.01.2024 / Yap;3;9;4",
        "place,45292,45299,45306 / Yap,3,9,4",
        "year,2024,2024,2024 / week,1,2,3 / cases,3,9,4",
        "date,cases,updated / 2024-01-01,3,2024-05-05 / 2024-01-08,9,2024-05-05 / "
        "2024-01-15,4,2024-05-05",
        "date,place,n / 2024-01-01,Yap\0,3 / 2024-01-08,\x1b[31mYap\x1b[0m,9 / 2024-01-15,Yap,4",
    ],
)
def test_layouts_and_spellings(text):
    assert rows(read(text)) == JAN


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("month,n / 2024-01,3 / 2024-03,9", {}, ("2024-01-01", [31, 29, 31], [3, NA, 9])),
        ("month,n / Jan-24,3 / Feb-24,9 / Mar-24,4", {}, ("2024-01-01", [31, 29, 31], [3, 9, 4])),
        ("date,n / 2024-01-31,3 / 2024-02-29,9", {}, ("2024-01-01", [31, 29], [3, 9])),
        ("year,Jan,Feb,Mar / 2024,3,9,4", {}, ("2024-01-01", [31, 29, 31], [3, 9, 4])),
        ("month,2022,2023 / Jan,1,2 / Feb,3,4", {"column": 2023}, ("2023-01-01", [31, 28], [2, 4])),
        ("week,2023,2024,2025 / 1,0,3,0 / 2,0,9,0 / 3,0,4,0", {"column": "2024"}, JAN),
        ("week,n / 2024.09,3 / 2024.1,9 / 2024.11,4", {}, ("2024-02-26", 7, [3, 9, 4])),
        ("week,n / 2024.19,3 / 2024.2,9", {}, ("2024-05-06", 7, [3, 9])),
        ("week,n / 2024.1,3 / 2024.2,9 / 2024.3,4", {}, JAN),
        ("quarter,n / 2024-Q1,3 / 2024-Q2,9", {}, ("2024-01-01", 91, [3, 9])),
        ("year,n / 2022,3 / 2023,9", {}, ("2022-01-01", 365, [3, 9])),
        ("year,biweek,n / 2024,1,3 / 2024,2,9", {}, ("2024-01-01", 14, [3, 9])),
        ("year,week,n / 2020,52,3 / 2020,53,9 / 2021,1,4", {}, ("2020-12-21", 7, [3, 9, 4])),
        ("year,week,n / 2014,52,3 / 2014,53,9 / 2015,1,4", {}, ("2014-12-21", 7, [3, 9, 4])),
        ("MMWR year,MMWR week,n / 2024,1,3 / 2024,2,9", {}, ("2023-12-31", 7, [3, 9])),
        ("week,n / 51,3 / 52,9 / 1,4", {"year": 2023}, ("2023-12-18", 7, [3, 9, 4])),
        ("time,n / 0,3 / 0.5,9 / 1,4 / 2,1", {}, (0, 0.5, [3, 9, 4, NA, 1])),
        ("t,cases / 0,3 / 7,9 / 14,4", {}, (0, 7, [3, 9, 4])),
        ("day,cases / 1,3 / 2,9 / 3,4", {}, (1, 1, [3, 9, 4])),
        ("start,end,n / 0,7,3 / 7,21,9", {}, (0, [7, 14], [3, 9])),
        ("week,cases / 0,3 / 1,9 / 2,4", {"date_column": "week"}, (0, 1, [3, 9, 4])),
        (dated([0, 7, 14]), {"dates_mark": "end"}, ("2023-12-26", 7, [5] * 3)),
        (dated([0, 7, 21, 28]), {}, ("2024-01-01", 7, [5, 5, NA, 5, 5])),
        (dated([0, 14, 21, 28]), {}, ("2024-01-01", 7, [5, NA, 5, 5, 5])),
        (dated([0, 7, 14, 28]), {"gaps": "zero"}, ("2024-01-01", 7, [5, 5, 5, 0, 5])),
        (dated([0, 7, 14, 21, 22, 23, 24]), {}, ("2024-01-01", [7, 7, 7, 1, 1, 1, 1], [5] * 7)),
        (dated([0, 7, 14, 17, 28, 35, 42]), {}, ("2024-01-01", 7, [5] * 7)),
        (dated([0, 7, 14, 21, 35, 49, 63]), {}, ("2024-01-01", [7, 7, 7, 14, 14, 14, 14], [5] * 7)),
        (weekly(3, "", "NA", "-", "<5", 0), {}, ("2024-01-01", 7, [3, NA, NA, NA, NA, 0])),
        (weekly(3, "-", 4), {"dashes": "zero"}, ("2024-01-01", 7, [3, 0, 4])),
        (weekly(12, '"1,450"', 4), {}, ("2024-01-01", 7, [12, 1450, 4])),
        (weekly(900, "1.450", "2.100"), {}, ("2024-01-01", 7, [900, 1450, 2100])),
        (weekly(3, 12, 16), {"cumulative": True}, JAN),
        (weekly(3, "", 16), {"cumulative": True}, ("2024-01-01", [7, 14], [3, 13])),
        (weekly(3, 9, -10), {"negatives": "subtract"}, ("2024-01-01", 7, [2, 0, 0])),
        (weekly(3, -1, 4), {"negatives": "missing"}, ("2024-01-01", 7, [3, NA, 4])),
        (weekly(3, -1, 4), {"negatives": "zero"}, ("2024-01-01", 7, [3, 0, 4])),
        (weekly(0.3, 0.9, 0.41), {"scale": 10}, JAN),
        (weekly(0.5, 2.25), {"fractional": True}, ("2024-01-01", 7, [0.5, 2.25])),
        (dated([0, 7, 7, 14], [3, 4, 5, 4]), {"duplicates": "sum"}, JAN),
        (dated([0, 7, 7, 14], [3, 4, 9, 4]), {"duplicates": "last"}, JAN),
        (dated([-7, 0, 7, 14, 21], [1, 3, 9, 4, 1]), {"since": 2024, "until": "2024-01-15"}, JAN),
        ("date,n / 01/02/2024,3 / 02/02/2024,9", {"date_order": "dmy"}, ("2024-02-01", 1, [3, 9])),
        ("id,onset / 1,2024-01-03 / 2,2024-01-01 / 3,2024-01-03", {}, ("2024-01-01", 1, [1, 0, 2])),
        ("onset,age / 2024-01-03,40 / 2024-01-10,7", {"tally": "week"}, ("2024-01-01", 7, [1, 1])),
    ],
)  # fmt: skip
def test_readings(text, options, expected):
    assert rows(read(text, **options)) == expected


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (weekly(3, -2, 4), {}, r"-2 at 2024-01-08 \(line 3\).*--negatives"),
        (weekly(3, -9), {"negatives": "subtract"}, "exceed the cases before"),
        (weekly(3, 2.5, 4), {}, r"fractions.*line 3.*--scale.*--fractional"),
        (weekly("3%", "2%"), {}, "--scale"),
        (weekly(3, "about 5", 4), {}, "line 3: cannot read 'about 5'"),
        (weekly(3, "1,450", 4), {}, "line 3 has 3 cells"),
        (weekly(3, "1.450", 4), {}, "thousands or decimals.*--decimal"),
        (weekly(3, '"9', 4, 5), {}, "line 3 opens a quote"),
        (dated([0, 7, 7]), {}, "lines 3, 4 have the same time.*--duplicates"),
        (dated([0, 7, 3667, 21, 28]), {}, "line 4: 2034-01-15 is far from"),
        (dated([0]), {}, "--row-length"),
        (weekly(3, 9), {"row_length": 8}, "overlap"),
        (weekly(3, 9), {"column": "case"}, "did you mean 'cases'"),
        (weekly(3, 9), {"since": "2025"}, "run from 2024-01-01"),
        (weekly(3, 9), {"since": "1/2/2024"}, "--from"),
        (weekly(3, 9), {"weeks": "cdc"}, "'iso', 'mmwr'"),
        (weekly(3, 9), {"where": ["place"]}, "COLUMN=VALUE"),
        ("date,a,b / 2024-01-01,3,5 / 2024-01-08,9,1", {}, "'a', 'b'.*--column"),
        ("date,n / 01/02/2024,3 / 02/02/2024,9", {}, "lines 2, 3.*--date-order"),
        ("date,n / 13/01/2024,3 / 01/20/2024,9 / 27/01/2024,1", {}, "line 3"),
        ("date,n / 2023-02-22,3 / 2023-02-29,9", {}, "line 3.*not in the calendar"),
        ("date,n / 2024-01-01,3 / soon,9 / 2024-01-15,4", {}, "line 3: 'soon'"),
        ("year,week,n / 2014,52,3 / 2014,53,9", {"weeks": "iso"}, "line 3.*--weeks mmwr"),
        ("week,n / 1,3 / 2,9 / 3,1", {}, "--year"),
        ("date,place,n / 2024-01-01,A,3 / 2024-01-01,B,9", {}, "--where.*place: 'A', 'B'"),
        ("date,place,n / 2024-01-01,A,3 / 2024-01-01,Total,3", {"duplicates": "sum"}, "twice"),
        ("time,n / 0,1 / 1,1 / 2,1 / 3,1 / 1e9,1", {}, "mistyped"),
        ("A title / date,n", {}, "no rows"),
        ("", {}, "no table"),
        ('{"date": 1}', {}, "JSON"),
    ],
)
def test_refusals_name_the_cause_and_the_remedy(text, options, message):
    with pytest.raises(sj.InputError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("text", "options", "note"),
    [
        (weekly(1, 3, 7, 12, 20, 21, 21), {}, "--cumulative"),
        (weekly(12, '"1,450"', 4), {}, "'1,450' is read as 1450"),
        (dated([0, 7, 21, 28]), {}, "2024-01-15"),
        (dated([0, 7, 14, 17, 28, 35, 42]), {}, "2024-01-18 as 2024-01-22"),
        ("year,week,n / 2024,1,3 / 2024,2,9", {}, "--weeks mmwr"),
        ("date,rate / 2024-01-01,3 / 2024-01-08,9", {}, "sounds like a rate"),
        (
            "day,place,n / 0,Yapp,1 / " + " / ".join(f"{day},Yap,2" for day in range(1, 7)),
            {"where": {"place": "Yap"}},
            "'Yapp'",
        ),
    ],
)
def test_assumptions_are_noted(text, options, note):
    assert note in " ".join(read(text, **options).attrs["notes"])


@pytest.mark.parametrize("text", [dated([0, 7, 21, 28]), "time,n / 0,3 / 0.5,9 / 1,4 / 2,1"])
def test_a_result_reads_as_itself(text):
    frame = read(text)
    again = sj.read_cases(frame)
    pd.testing.assert_frame_equal(again, frame)
    assert again.attrs == frame.attrs
    pd.testing.assert_frame_equal(read(frame.to_csv(index=False)), frame)
    pd.testing.assert_frame_equal(read(frame.to_csv()), frame)


def test_pandas_objects():
    days = pd.date_range("2024-01-01", periods=3, freq="7D")
    counts = [3, 9, 4]
    for source in (
        pd.Series(counts, days),
        pd.Series(counts, days.tz_localize("Indian/Reunion")),
        pd.Series(counts, days.to_period("W")),
        pd.DataFrame({"when": days.date, "n": pd.array(counts, "Int64")}),
        pd.DataFrame({"start": days, "end": days + pd.Timedelta(days=6), "cases": counts}),
        pd.DataFrame([counts], ["Yap"], days),
    ):
        assert rows(sj.read_cases(source)) == JAN


def test_a_workbook_of_several_sheets(tmp_path):
    import openpyxl

    book = openpyxl.Workbook()
    book.active.append(["Notes on the data"])
    for name, factor in (("Deaths", 0), ("Cases", 1)):
        sheet = book.create_sheet(name)
        sheet.append(["date", "n"])
        for week, count in enumerate([3, 9, 4]):
            sheet.append([datetime.date(2024, 1, 1 + 7 * week), factor * count])
    book.save(path := tmp_path / "book.xlsx")
    assert rows(sj.read_cases(path, sheet="Cases")) == JAN
    with pytest.raises(sj.InputError, match=r"book\.xlsx: sheets 'Deaths', 'Cases'.*--sheet"):
        sj.read_cases(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PK\x03\x04broken", "zip file is damaged"),
        (b"\xd0\xcf\x11\xe0", "old or password-protected"),
        (bytes(range(256)) * 4, "not plain text"),
    ],
    ids=["zip", "xls", "binary"],
)
def test_other_formats_are_named(content, message):
    with pytest.raises(sj.InputError, match=message):
        sj.read_cases(io.BytesIO(content))


def test_the_size_limit(tmp_path):
    with open(path := tmp_path / "big.csv", "wb") as file:
        file.truncate(50_000_001)
    with pytest.raises(sj.InputError, match="larger than 50 MB"):
        sj.read_cases(path)


def test_an_unknown_example():
    with pytest.raises(sj.InputError, match="no such example"):
        sj.read_cases("example:chikungunia")


def test_a_windows_row_in_a_utf8_file():
    lines = [f"2024-01-{day:02},Réunion,{n}\n" for day, n in [(1, 3), (8, 9), (15, 4)]]
    content = "".join(["date,place,n\n", *lines[:2]]).encode() + lines[2].encode("cp1252")
    assert rows(sj.read_cases(io.BytesIO(content), where={"place": "reunion"})) == JAN
