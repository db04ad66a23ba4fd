"""The list of commands, their help, and what they all share."""

import importlib
import pkgutil

import click
import pytest

from seasonal_jax.cli import commands

COMMANDS = {
    value.name: value
    for module in pkgutil.iter_modules(commands.__path__, f"{commands.__name__}.")
    for value in vars(importlib.import_module(module.name)).values()
    if isinstance(value, click.Command)
}


def test_every_command_is_listed_under_one_task_with_its_whole_summary(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    text = cli("--help").out
    _, *tasks = text[text.index("Options:") :].split("\n\n")
    assert len(tasks) > 1 and all(task.splitlines()[0].endswith(":") for task in tasks)
    listed = [line.split(maxsplit=1) for task in tasks for line in task.splitlines()[1:]]
    summaries = [[name, x.help.split("\n\n")[0]] for name, x in COMMANDS.items()]
    assert sorted(listed) == sorted(summaries)
    assert max(map(len, text.splitlines())) <= 80


def test_every_option_has_help():
    bare = [
        f"{name} {option.opts[0]}"
        for name, command in COMMANDS.items()
        for option in command.params
        if isinstance(option, click.Option) and not (option.help or "").split("[default")[0]
    ]
    assert not bare


def test_an_unknown_command_gets_a_suggestion(cli):
    outcome = cli("finalsize", "sir")
    assert outcome.status == 2 and "did you mean 'final-size'?" in outcome.err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate absent.toml --on-cycle --disease-free", "drop one"),
        ("outbreak absent.toml --observed 0.4", "go together"),
        ("r0-from-growth absent.toml --at 0 --doubling-time 0", "above 0"),
        ("stochastic absent.toml --low-season 0:1 --stop-at-takeoff", "needs whole runs"),
        ("endemic absent.toml --doubling mu=1:1", "must differ"),
        ("sweep absent.toml", "say what to sweep"),
        ("r0 absent.toml --plot absent/r0.png", "a folder that exists"),
        ("fit sir a.csv --season beta=b.json --save b.json", "the command uses that file"),
    ],
)
def test_a_bad_option_is_refused_before_any_file_is_read(cli, line, message):
    outcome = cli(*line.split())
    assert (outcome.status, outcome.out) == (2, "") and message in outcome.err
