"""Made-up files in the shapes that agencies publish, and others of each kind."""

import gzip
import io
import json
import shlex
import struct
import tracemalloc
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import seasonal_jax as sj

FOLDER = Path(__file__).parents[1] / "reference" / "inputs"
ROWS = [
    pytest.param(row, id=row["command"], marks=[pytest.mark.slow] * ("fit " in row["command"]))
    for row in json.loads((FOLDER / "expected.json").read_text())
]
WEEKS = "date,cases\n2023-01-02,4\n2023-01-09,9\n2023-01-16,6\n"


@pytest.mark.parametrize("row", ROWS)
def test_each_file_is_read_rightly_or_its_trouble_is_named(row, cli, monkeypatch):
    monkeypatch.chdir(FOLDER)
    outcome = cli(*shlex.split(row["command"]), "--json")
    said = " ".join(x for x in outcome.err.splitlines() if x.startswith(("warning", "error")))
    if "says" in row or (outcome.status and "or_says" in row):
        assert all(words in said for words in row.get("says") or row["or_says"]), outcome.err
    elif "value" in row:
        assert outcome.json["value"] == pytest.approx(row["value"], rel=1e-7)
    else:
        rows = outcome.json["rows"]
        counts = [one["cases"] for one in rows if one["cases"] is not None]
        found = {"first": rows[0]["start"], "rows": len(counts), "total": sum(counts)}
        assert found == {key: row[key] for key in found}


def read(source, **options):
    """The table, and its warnings as one text."""
    if isinstance(source, str):
        source = io.StringIO(source.replace(" / ", "\n"))
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = sj.read_cases(
            io.BytesIO(source) if isinstance(source, bytes) else source, **options
        )
    assert [str(one.message) for one in caught] == table.attrs["warnings"]
    return table, " ".join(table.attrs["warnings"])


def days(table):
    return [str(day.date()) for day in table["start"]]


def daily(counts, first="2023-03-06"):
    dates = pd.date_range(first, periods=len(counts)).strftime("%Y-%m-%d")
    return "date,cases\n" + "".join(f"{d},{n}\n" for d, n in zip(dates, counts, strict=True))


@pytest.mark.parametrize("headings", ["PeriodStartDate,PeriodEndDate", "a,b", "von,bis"])
def test_year_to_date_rows_are_never_new_cases(headings):
    text = (FOLDER / "year_to_date_rows.csv").read_text()
    text = text.replace("PeriodStartDate,PeriodEndDate", headings)
    chosen = [{"date_column": name} for name in headings.split(",")]
    for options in [{}, {"duplicates": "sum"}, {"duplicates": "last"}, *chosen]:
        with pytest.raises(sj.InputError, match=r"overlap.*--cumulative") as error:
            read(text, **options)
        assert "--duplicates" not in str(error.value)
    counts = read(text, cumulative=True)[0]["cases"].dropna()
    assert counts.tolist() == [2, 3, 4, 5, 8, 3, 1, 3, 6, 3, 6, 2]


def test_weekly_rows_are_picked_from_among_totals():
    path = FOLDER / "year_to_date_mixed.csv"
    for options in ({}, {"cumulative": True}, {"duplicates": "sum"}):
        with pytest.raises(sj.InputError, match=r"overlap.*PartOfCumulativeCountSeries"):
            read(path, column="CountValue", **options)
    table, _ = read(path, column="CountValue", where={"PartOfCumulativeCountSeries": 0})
    assert table["cases"].sum() == 10


@pytest.mark.parametrize("options", [{}, {"tally": "week", "column": "n"}, {"cumulative": True}])
def test_rolling_totals_are_refused(options):
    lines = [f"2024-01-{k:02},2024-01-{k + 6:02},{20 + k % 3}" for k in range(1, 9)]
    with pytest.raises(sj.InputError, match="overlap"):
        read(" / ".join(["start,end,n", *lines]), **options)


def test_a_date_that_never_changes_is_no_start_of_counts_that_fall():
    lines = [f"2023-12-01,2024-01-{k:02},{n}" for k, n in enumerate([3, 9, 4, 8, 2, 6], 1)]
    assert read(" / ".join(["declared,date,n", *lines]))[0]["cases"].sum() == 32


@pytest.mark.parametrize(
    ("headings", "parts", "first"),
    [
        ("A,B", [(2019, 51), (2019, 52), *((2020, k) for k in range(1, 7))], "2019-12-16"),
        ("year,p", [(2019, 11), (2019, 12), *((2020, k) for k in range(1, 7))], "2019-11-01"),
        (
            "YYYY,MM,DD",
            [(2021, 1, 30), (2021, 1, 31), *((2021, 2, k) for k in range(1, 7))],
            "2021-01-30",
        ),
        (
            "year,d,m",
            [(2021, 30, 1), (2021, 31, 1), *((2021, k, 2) for k in range(1, 7))],
            "2021-01-30",
        ),
    ],
)
def test_the_parts_of_a_date_are_known_by_their_values(headings, parts, first):
    counts = [14, 70, 55, 9, 120, 8, 61, 33]
    lines = [",".join(map(str, [*own, n])) for own, n in zip(parts, counts, strict=True)]
    table, said = read(" / ".join([f"{headings},cases", *lines]))
    assert (days(table)[0], table["cases"].tolist(), said) == (first, counts, "")


@pytest.mark.parametrize(
    ("header", "fill"),
    [
        ("", "-99"),
        ("", "-9999.0"),
        ("", "-99.9"),
        ("", "9999.9"),
        ("# _FillValue: -7777\n", "-7777"),
    ],
)
def test_fill_values_are_missing(header, fill):
    text = header + f"month,T\nJan,-4\nApr,{fill}\nJul,22\nOct,9\n"
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert sj.read_season(io.StringIO(text)).values.tolist() == [-4, 22, 9]
    assert any(fill in str(one.message) for one in caught) == (not header)


@pytest.mark.parametrize("values", [[-80, -99, -120, -95], [40, 99, 999, 700], [1, 99, 2, 3]])
def test_measurements_that_look_like_fill_values_are_kept(values):
    text = "month,x\n" + "".join(f"{k * 3 + 1},{x}\n" for k, x in enumerate(values))
    assert sj.read_season(io.StringIO(text)).values.tolist() == values


@pytest.mark.parametrize("name", ["batches_blank_sir.csv", "batches_zero_sir.csv"])
def test_batches_are_merged_into_longer_rows(name):
    merged, said = read(FOLDER / name, batches="merge")
    assert (merged["end"] - merged["start"]).dt.days.tolist() == [1] * 14 + [7] * 6
    kept, also = read(FOLDER / name, batches="keep")
    assert merged["cases"].sum() == kept["cases"].sum() and "batch" not in said + also


def test_mondays_that_hold_the_weekend_are_batches_and_gaps_or_chance_zeros_are_not():
    assert "3 counts after blank" in read(daily([40] * 5 + ([0, 0, 120] + [40] * 4) * 3))[1]
    assert not read(daily([40] * 5 + (["", "", 44] + [40] * 4) * 3))[1]
    for seed in range(20):
        random = np.random.default_rng(seed)
        assert not read(daily(random.poisson(30 * np.exp(-(np.linspace(-3, 3, 90) ** 2)))))[1]


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%Y-%m-%d", "%m/%d/%Y"])
def test_swapped_days_and_months_are_put_back(form):
    dates = pd.date_range("2021-03-25", "2021-04-16")
    written = [x.replace(month=x.day, day=x.month) if x.day <= 12 else x for x in dates]
    text = " / ".join(["date,cases", *(f"{x:{form}},{5 + x.day % 3}" for x in written)])
    assert "swapped in lines 9, 10, 11, 13" in read(text)[1]
    table, said = read(text, date_order="mixed")
    assert table["start"].tolist() == dates.tolist() and not said


def test_the_option_that_a_warning_names_settles_it():
    path = FOLDER / "linelist_stray_date.csv"
    assert "--from 2023-05-01" in read(path)[1]
    table, said = read(path, since="2023-05-01")
    assert table["cases"].sum() == 7 and not said
    for mark in ("start", "end"):
        assert not read(FOLDER / "saturday_dates.csv", dates_mark=mark)[1]


@pytest.mark.parametrize(
    "outside",
    [
        "2022-12-26,oops",
        "2022-12-26,3 / 2022-12-26,4",
        "2022-02-30,1",
        "2022-12-12,1 / 2O22,2 / 2022-12-26,3",
    ],
)
def test_rows_outside_the_window_cause_no_error(outside):
    text = WEEKS.replace("cases\n", f"cases\n{outside}\n")
    with pytest.raises(sj.InputError):
        read(text)
    assert read(text, since="2023")[0]["cases"].tolist() == [4, 9, 6]


def test_local_midnights_in_utc_keep_their_day():
    local = pd.date_range("2023-03-24", periods=5, tz="Europe/Berlin")
    utc = local.tz_convert("UTC")
    unix = [int(x.timestamp()) * 1000 for x in utc]
    for dates in (utc, unix, utc.strftime("%Y-%m-%d %H:%M:%S+00:00"), local):
        table, _ = read(pd.DataFrame({"date": dates, "cases": [3, 1, 4, 1, 5]}))
        assert days(table) == list(local.strftime("%Y-%m-%d"))


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


def test_packed_files_and_parquet_read_like_plain_ones():
    parquet = pd.read_csv(io.StringIO(WEEKS), parse_dates=["date"]).assign(place="x").to_parquet()
    documented = {"README.txt": "About", "d/a.csv": WEEKS, "__MACOSX/d/._a.csv": "\0"}
    for content in (gzip.compress(WEEKS.encode()), zipped(documented), parquet):
        pd.testing.assert_frame_equal(read(content)[0], read(WEEKS)[0])
    both = zipped({"a.csv": WEEKS, "b.csv": WEEKS.replace("9\n", "1\n")})
    with pytest.raises(sj.InputError, match=r"'a.csv', 'b.csv'.*--sheet"):
        read(both)
    assert read(both, sheet="b.csv")[0]["cases"].sum() == 11


def understated(method):
    content = bytearray(zipped({"[Content_Types].xml": b"\0" * 80_000_000}, method))
    struct.pack_into("<I", content, content.rindex(b"PK\x01\x02") + 24, 100)
    return bytes(content)


@pytest.mark.parametrize("method", [zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2])
def test_a_member_that_understates_its_size_is_not_unpacked(method):
    content = understated(method)
    tracemalloc.start()
    with pytest.raises(sj.InputError, match="unpack"):
        read(content)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5_000_000


def test_the_limits_hold_for_what_is_unpacked():
    with pytest.raises(sj.InputError, match="unpacks to more than 50 MB"):
        read(gzip.compress(b"1" * 51_000_000, 1))
    with pytest.raises(sj.InputError, match="10,000,000 cells"):
        read(pd.DataFrame({"n": np.zeros(10_000_001, np.int8)}).to_parquet())


def test_too_many_rows_are_refused_before_the_rest_is_parsed():
    rows = "".join(f"{k},{k % 7}\n" for k in range(202_000))
    with pytest.raises(sj.InputError, match="more than 200,000 rows"):
        read(f'time,cases\n{rows}"{"x" * 200_000}')
    assert read("onset\n" + "2024-01-01\n2024-01-02\n" * 101_000)[0]["cases"].sum() == 202_000


def test_dates_that_are_formulas_without_values_are_named():
    book = openpyxl.Workbook()
    for row in [["date", "cases"], ["2024-01-01", 3], ["=A2+7", 4], ["=A3+7", 5]]:
        book.active.append(row)
    book.save(saved := io.BytesIO())
    with pytest.raises(sj.InputError, match=r"formula with no stored value \(row 3, 4\)"):
        read(saved.getvalue())


def test_routine_notes_take_one_line_unless_verbose(cli, monkeypatch):
    monkeypatch.chdir(FOLDER)
    command = ["models", "sir_temperature.toml", "--season", "temp=year_mo_dy.csv,column=T2M"]
    (line,) = cli(*command).err.splitlines()
    assert "values of 'T2M'; --verbose lists" in line
    assert "the rows are dated by" in cli(*command, "--verbose").err
