"""A program written against release 0.1.0 keeps working. The surface may grow, and never shrink."""

import json
from pathlib import Path

import pytest
import released_surface as surface

RELEASED = json.loads(Path(__file__).with_name("surface.json").read_text(encoding="utf-8"))


def breaks(old, new):
    """The parameters that make a call to the old signature fail, or mean something else."""
    old, new = ([tuple(text.split(" ", 2)) for text in signature] for signature in (old, new))
    now = {name: (index, kind, default) for index, (name, kind, default) in enumerate(new)}
    broken = []
    for index, (name, kind, default) in enumerate(old):
        place, new_kind, new_default = now.pop(name, (None, None, None))
        moved = kind.startswith("POSITIONAL") and place != index
        if moved or new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
            broken.append(name)
        elif default not in ("required", new_default) and (default, new_default) != (
            "object",
            "None",
        ):
            broken.append(f"the default of {name}")
    required = [name for name, (_, kind, x) in now.items() if x == "required" and "VAR" not in kind]
    return broken + required


def test_the_comparison_of_signatures_notices_each_kind_of_break():
    a, b, c = "a POSITIONAL_OR_KEYWORD required", "b POSITIONAL_OR_KEYWORD 1", "c KEYWORD_ONLY 2"
    assert not breaks([a, c], [a, b, c])
    assert breaks([a, b], [a]) == ["b"]
    assert breaks([a, b], [b, a]) == ["a", "b"]
    assert breaks([a, b], [a, "b KEYWORD_ONLY 1"]) == ["b"]
    assert breaks([a, c], [a, "c KEYWORD_ONLY 3"]) == ["the default of c"]
    assert breaks([c], [a, c]) == ["a"]


def test_names_and_signatures():
    now = surface.python_surface()["signatures"]
    assert not RELEASED["signatures"].keys() - now.keys()
    broken = {name: breaks(old, now[name]) for name, old in RELEASED["signatures"].items()}
    assert not {name: found for name, found in broken.items() if found}


def test_members_of_classes_and_results():
    now, broken = surface.python_surface()["members"], []
    for owner, members in RELEASED["members"].items():
        for name, signature in members.items():
            present = name in now.get(owner, {})
            if not present or (signature and breaks(signature, now[owner][name] or [])):
                broken.append(f"{owner}.{name}")
    assert not broken


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_arguments_and_flags(command):
    old, new = RELEASED["commands"][command], surface.command_surface()[command]
    assert new["arguments"][: len(old["arguments"])] == old["arguments"]
    for flag, described in old["options"].items():
        assert set(described["choices"]) <= set(new["options"][flag]["choices"]), flag
        assert new["options"][flag] | {"choices": []} == described | {"choices": []}, flag
    added = [x for flag, x in new["options"].items() if flag not in old["options"]]
    assert not any(x["required"] for x in added + new["arguments"][len(old["arguments"]) :])


@pytest.mark.slow
@pytest.mark.parametrize("group", surface.JSON_COMMANDS)
def test_json_keys(group, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in surface.JSON_COMMANDS[group]:
        surface.run_command([*line.split(), "--json"])
        printed = surface.json_keys(capsys.readouterr().out)
        assert not set(RELEASED["json"][line]) - set(printed), line
