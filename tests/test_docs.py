"""The code in the README, the manual and the docstrings runs."""

import doctest
import functools
import importlib
import re
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import seasonal_jax as sj

ROOT, PACKAGE = Path(__file__).parents[1], Path(sj.__file__).parent
NAMES = {"sj": sj, "np": np, "jax": jax, "jnp": jnp, "eqx": eqx}
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
FILE_NAME = re.compile(r"# ([\w-]+\.\w+)\n")

MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = [page for page in MANUAL if "```python\n" in page.read_text(encoding="utf-8")]
LONGEST = ("endemic", "kernels", "posterior", "forecasts")
MODULES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.fixture
def loopback_cluster(monkeypatch):
    """A page's `LocalCluster` listens on free loopback ports, and not on the dashboard's 8787."""
    from dask import distributed

    cluster = functools.partial(
        distributed.LocalCluster,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    monkeypatch.setattr(distributed, "LocalCluster", cluster)


@pytest.mark.slow
@pytest.mark.usefixtures("loopback_cluster")
@pytest.mark.parametrize(
    "page",
    [pytest.param(x, marks=[pytest.mark.exhaustive] * (x.stem in LONGEST)) for x in PAGES],
    ids=lambda page: page.stem,
)
def test_the_code_of_a_page_runs(page):
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__", **NAMES}
    for block in BLOCK.finditer(text):
        language, code = block.groups()
        if language == "python":
            padding = "\n" * text.count("\n", 0, block.start(2))  # so that errors name the line
            exec(compile(padding + code, str(page), "exec", dont_inherit=True), names)
        elif named := FILE_NAME.match(code):
            Path(named[1]).write_text(code, encoding="utf-8")


def test_only_the_slurm_example_is_not_run():
    """A block marked `py` is highlighted as Python, but skipped above."""
    skipped = [
        (page.name, "SLURMCluster" in code)
        for page in MANUAL
        for language, code in BLOCK.findall(page.read_text(encoding="utf-8"))
        if language.startswith("py") and language != "python"
    ]
    assert skipped == [("sweeps.md", True)]


@pytest.mark.slow
@pytest.mark.parametrize("name", MODULES)
def test_the_examples_of_a_docstring_hold(name):
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    outcome = doctest.testmod(importlib.import_module(name), extraglobs=NAMES, optionflags=flags)
    assert outcome.attempted and not outcome.failed


def test_the_api_page_lists_the_public_names():
    listed = re.findall(r"^::: seasonal_jax\.(\S+)$", (ROOT / "docs/api.md").read_text(), re.M)
    public = [*sj.__all__, *(f"plot.{name}" for name in sj.plot.__all__)]
    assert sorted([*listed, "plot"]) == sorted(public)
