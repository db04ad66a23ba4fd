"""The notebooks run, their assertions hold, and what is stored in them is fit to be read."""

import base64
import json
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
FOLDER = ROOT / "notebooks"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
MACHINE_PATH = re.compile(r"(?<![\w.<])/\w+/\w+|[A-Z]:\\")

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


def pictures(cell):
    shown = [output.get("data", {}) for output in cell["outputs"]]
    return [base64.b64decode(data["image/png"]) for data in shown if "image/png" in data]


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",
    [pytest.param(x, marks=[pytest.mark.exhaustive] * (x.name > "4")) for x in NOTEBOOKS],
    ids=lambda path: path.stem,
)
@pytest.mark.filterwarnings("error::seasonal_jax.ModelWarning")
def test_a_notebook_runs_at_a_reduced_size(path, monkeypatch):
    monkeypatch.setenv("SEASONAL_JAX_NOTEBOOKS", "reduced")
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.chdir(FOLDER)
    names = {"__name__": "__main__"}
    with plt.rc_context():
        for number, cell in enumerate(code_cells(path), 1):
            source, where = "".join(cell["source"]), f"{path.name}, cell {number}"
            try:
                exec(compile(source, where, "exec", dont_inherit=True), names)
                assert len(plt.get_fignums()) == len(pictures(cell)), f"{where}: stale outputs"
            finally:
                plt.close("all")


@each_notebook
def test_the_stored_outputs_are_those_of_one_clean_run(path):
    cells = code_cells(path)
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert 0 < max(len(picture) for cell in cells for picture in pictures(cell)) < 100_000
    for output in (output for cell in cells for output in cell["outputs"]):
        assert output["output_type"] != "error" and output.get("name") != "stderr"
        data = output.get("data", {})
        assert set(data) <= {"text/plain", "text/html", "image/png"}
        assert not MACHINE_PATH.search("".join(output.get("text", data.get("text/plain", ""))))


def test_the_index_lists_every_notebook():
    index = (FOLDER / "README.md").read_text(encoding="utf-8")
    assert re.findall(r"\(([\w-]+\.ipynb)\)", index) == [path.name for path in NOTEBOOKS]


def test_the_picture_of_the_readme_is_the_one_that_its_notebook_drew():
    (cell,) = (c for c in code_cells(NOTEBOOKS[0]) if c["metadata"].get("image") == "reunion.png")
    assert pictures(cell) == [(ROOT / "docs" / "images" / "reunion.png").read_bytes()]


@pytest.mark.parametrize("computed", [3.3884, 3.3896, float("nan")])
def test_a_table_refuses_a_result_that_misses_a_quoted_digit(computed):
    agree = runpy.run_path(str(FOLDER / "common.py"))["agree"]
    assert agree({"R0": (3.3889, "3.389")}).loc["R0", "computed"] == "3.3889"
    with pytest.raises(AssertionError, match=r"published 3\.389"):
        agree({"R0": (computed, "3.389")})
