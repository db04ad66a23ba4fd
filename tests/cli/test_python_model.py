"""MODEL as file.py:Name."""

import pytest

from seasonal_jax.cli.python_model import split_reference

FILE = """\
import seasonal_jax as sj
print("the file ran")

class SIS(sj.CompartmentModel):
    beta: float = 30.0
    period = 1
    infected = ("I",)

    def initial(self):
        return {"S": 990.0, "I": 10.0}

    def flows(self, t, y):
        new = self.beta * y["S"] * y["I"] / 1000
        return [sj.Infection("S -> I", new), sj.Transition("I -> S", 10 * y["I"])]

faster = SIS(beta=50)
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / "mine.py").write_text(FILE)
    return tmp_path / "mine.py"


@pytest.mark.parametrize(("name", "beta"), [("SIS", 30), ("faster", 50)])
def test_a_class_or_a_model_is_loaded(cli, path, name, beta):
    assert cli("models", f"{path}:{name}", "--json").json["parameters"]["beta"] == beta


def test_a_windows_drive_is_not_a_name():
    assert split_reference(r"C:\my models\a.py:SIR") == (r"C:\my models\a.py", "SIR")
    assert split_reference(r"C:\a.py") == (r"C:\a.py", "")
    assert split_reference(r"C:\a.py\sir.toml") is None


@pytest.mark.parametrize(
    ("old", "new", "name", "message"),
    [
        ("", "", ":SIZ", "did you mean 'SIS'"),
        ("", "", ":sj", "neither a model nor"),
        ("", "", "", "name the model or its class"),
        ("faster =", "faster = =", ":SIS", "line 16: SyntaxError"),
        ("self.beta *", "beta *", ":SIS", "line 13: NameError"),
        ("faster = SIS(beta=50)", "raise SystemExit(0)", ":SIS", "line 16: SystemExit"),
        (" = 30.0", "", ":SIS", "give every field of SIS a default"),
    ],
)
def test_a_mistake_gives_one_line(cli, path, old, new, name, message):
    path.write_text(FILE.replace(old, new).replace("print", "str"))
    outcome = cli("r0", f"{path}{name}")
    assert (outcome.status, outcome.err.count("\n")) == (2, 1)
    assert message in outcome.err


@pytest.mark.slow
def test_opening_a_saved_fit_does_not_run_the_file(cli, path, tmp_path):
    data, saved = tmp_path / "cases.csv", tmp_path / "fit.json"
    rows = (f"2024-01-{7 * i + 1:02},{n}\n" for i, n in enumerate([7, 10, 15, 21, 30]))
    data.write_text("date,cases\n" + "".join(rows))
    options = "--free", "beta", "--likelihood", "poisson", "--starts", 1, "--save", saved
    fitted = cli("fit", f"{path}:SIS", data, *options)
    assert fitted.status == 0, fitted.err
    assert "the file ran" in fitted.err
    shown = cli("report", saved)
    assert shown.status == 0
    assert "the file ran" not in shown.out + shown.err
