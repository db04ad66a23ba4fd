import json
import subprocess
import sys

import pytest

import seasonal_jax as sj
from seasonal_jax.cli.case_options import load_drivers


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "cases.csv"
    path.write_text("year,week,n\n2024,4,1\n2024,2,9\n2024,1,3\n")
    return path


def test_json(cli, path):
    outcome = cli("cases", path, "--json", "--from", "2024-01-08", "--to", "2024-01")
    assert outcome.json["rows"] == [
        {"start": "2024-01-08", "end": "2024-01-15", "cases": 9},
        {"start": "2024-01-15", "end": "2024-01-22", "cases": None},
        {"start": "2024-01-22", "end": "2024-01-29", "cases": 1},
    ]
    assert outcome.err.splitlines() == [f"note: {note}" for note in outcome.json["notes"]]


def test_table_and_figure(cli, path):
    outcome = cli("cases", path, "--weeks", "MMWR", "--plot", figure := path.with_suffix(".svg"))
    assert "2024-01-14  2024-01-21  missing" in outcome.out
    assert "13 cases from 2023-12-31" in outcome.out
    assert "cases per week" in figure.read_text()


def test_bad_input(cli, path):
    outcome = cli("cases", path.with_name("absent.csv"))
    assert (outcome.status, outcome.out) == (2, "")
    assert "absent.csv: cannot be read (No such file" in outcome.err


def test_reading_needs_no_jax(path):
    code = (
        "import sys; from seasonal_jax.cli.main import run;"
        "sys.exit(run(['cases', sys.argv[1]]) or 'jax' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, path], check=True, capture_output=True)


def test_drivers(tmp_path, capsys):
    path = tmp_path / "a,b.csv"
    path.write_text("town,year,month,n\nA,1950,1,2\nA,1950,7,4\nB,1950,1,0\n")
    drivers = [
        ("season", f"beta={path},where=town=A"),
        ("covariate", f"births={path},column=n,where=town=A,scale=0.5"),
    ]
    changes = load_drivers(drivers, year=365, first_year=1949)
    assert changes["beta"].phases * 365 == pytest.approx([15.5, 196.5])
    assert changes["births"].times == pytest.approx([380.5, 561.5])
    assert changes["births"].values.tolist() == [1, 2]
    assert "births: time 0 is 1 January 1949" in capsys.readouterr().err
    with pytest.raises(sj.InputError, match="period is not its year"):
        load_drivers(drivers, year=365, period=7)
    for text, message in [
        ("beta", "NAME=FILE"),
        ("b=f,colum=n", "'column'"),
        ("b=f,scale=x", "'x'"),
    ]:
        with pytest.raises(sj.InputError, match=message):
            load_drivers([("season", text)], year=1)


def test_real_files(cli, shared_data):
    for expected in json.loads((shared_data / "expected.json").read_text()):
        outcome = cli("cases", shared_data / expected["file"], *expected["options"], "--json")
        rows = outcome.json["rows"]
        counts = [row["cases"] for row in rows if row["cases"] is not None]
        found = {"first": rows[0]["start"], "rows": len(counts), "total": sum(counts)}
        assert expected | found == expected


def test_a_real_line_list(cli, shared_data):
    path = shared_data / "hagelloch_measles_1861_linelist.csv"
    assert "--date-column" in cli("cases", path).err
    rows = cli("cases", path, "--date-column", "date_of_rash", "--json").json["rows"]
    assert sum(row["cases"] for row in rows) == 188


def test_real_corrections(cli, shared_data):
    path = shared_data / "americas_chik_2013-14_tycho.csv"
    command = ["cases", path, "--column", "Week.Sus.Cases", "--where", "COUNTRY=Martinique"]
    refusal = cli(*command)
    assert refusal.status == 2 and "-27 at 2013-12-23 (line 68)" in refusal.err

    def total(negatives):
        rows = cli(*command, "--negatives", negatives, "--json").json["rows"]
        return sum(row["cases"] for row in rows)

    assert total("zero") - total("subtract") == 27
