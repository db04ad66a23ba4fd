import ast
from pathlib import Path

import seasonal_jax as sj


def called_by_tests(source):
    tests = [x for x in ast.parse(source).body if getattr(x, "name", "").startswith("test_")]
    calls = [x.func for test in tests for x in ast.walk(test) if isinstance(x, ast.Call)]
    return {x.attr for x in calls if ast.unparse(x).rpartition(".")[0] == "sj.plot"}


def test_only_a_call_within_a_test_counts():
    source = "def helper(): sj.plot.a()\ndef test_it(): sj.plot.b; sj.c(); sj.plot.d().lines"
    assert called_by_tests(source) == {"d"}


def test_every_public_plot_function_is_called_by_a_test_here():
    sources = [path.read_text(encoding="utf-8") for path in Path(__file__).parent.glob("test_*.py")]
    assert set().union(*map(called_by_tests, sources)) == set(sj.plot.__all__)
