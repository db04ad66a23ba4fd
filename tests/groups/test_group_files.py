"""Groups in model files: what is read, what names reach, and what is refused."""

import re
import tomllib

import jax
import jax.numpy as jnp
import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import seasonal_jax as sj
from seasonal_jax.model.base import entries_of
from seasonal_jax.model.io.groups.notes import notes_on
from seasonal_jax.model.io.model_file import model_text, parse_model

TEXT = """
period = 1
infected = ["I"]

[groups.age]
labels = ["0.5-4", "5-19", "20+"]
moves = "ageing"

[groups.town]
labels = ["St. Ives", "Leeds"]
compartments = ["S", "I"]

[parameters]
beta = { mean = { by = "town", values = [1, 2] }, amplitude = 0.1, peak = { by = "age", values = [0, 0.1, 0.2] } }
contact = { by = ["age", "age"], values = [[1, 2, 3], [4, 5, 6], [7, 8, 9.5]] }
N = { by = ["town", "age"], values = { Leeds = [40, 50, 60], "St. Ives" = [10, 20, 30] } }
ageing = { by = "age", values = ["1/4.5", "1/15", 0] }
gamma = 3

[definitions]
force = "beta * (contact @ (I / N))"

[initial]
S = "N - 1"
I = 1
R = 0

[infections]
"S -> I" = "force * S"

[transitions]
"I -> R" = { rate = "gamma * I", stages = 2 }
"""  # noqa: E501
CONTACT = np.array([[1, 2, 3], [4, 5, 6], [7, 8, 9.5]])
N = np.array([[10, 40], [20, 50], [30, 60]])  # by age and town
LISTED = "values = [[1, 2, 3], [4, 5, 6], [7, 8, 9.5]]"


@pytest.mark.parametrize(
    ("expression", "wanted"),
    [
        ("contact @ N", CONTACT @ N),
        ("N @ contact", CONTACT.T @ N),
        ("2 * contact @ N / N", 2 * CONTACT @ N / N),
        ("(contact * sum(N, town)) @ N", N.sum(1)[:, None] * CONTACT @ N),
        ("N / sum(N, age)", N / N.sum(0)),
        ("sum(N) + sum(N, town, age)", 2 * N.sum()),
        ("N[20+] + N[Leeds]", N[2][None] + N[:, 1:]),
        ("N[Leeds, 0.5-4] * contact[5-19, 20+]", 40 * 6),
        ("contact[5-19] + (2 * N)[town=St. Ives]", (CONTACT[1] + 2 * N[:, 0])[:, None]),
        ("N @ contact[20+]", (CONTACT[2] @ N)[None]),
    ],
)
def test_expressions_broadcast_by_name(expression, wanted):
    model = parse_model(TEXT.replace("I = 1\n", f'I = "{expression}"\n'))
    assert_allclose(sj.vector_field(model)[1]["I"][0], np.broadcast_to(wanted, (3, 2)))


def test_dotted_names_take_labels():
    model = parse_model(TEXT)
    changes = {"contact.0.5-4.20+": 11, "N.St. Ives.5-19": 12, "beta.peak.20+": 0.5, "ageing": 0}
    changed = model.replace(changes | {"contact[20+, 0.5-4]": 13, "beta.mean.Leeds": 14})
    assert (changed.contact[0, 2], changed.contact[2, 0], changed.N[0, 1]) == (11, 13, 12)
    assert_allclose(changed.beta(0.5)[2], [1.1, 15.4])
    assert_array_equal(changed.ageing, [0, 0, 0])
    for name in ("contact", "N", "beta.peak", "beta.mean"):
        values = [changed.get(entry) for entry in entries_of(changed, name)]
        assert_array_equal(values, np.ravel(changed.get(name)))
    assert entries_of(model, "N.Leeds") == ["N.Leeds.0.5-4", "N.Leeds.5-19", "N.Leeds.20+"]
    for name, message in [
        ("N.Leeds.21+", "did you mean 'N.Leeds.20+'"),
        ("beta.amplitude.20+", "same in every"),
    ]:
        with pytest.raises(sj.InputError, match=re.escape(message)):
            model.get(name)


def test_labels_that_are_numbers_are_never_positions():
    text = TEXT.replace('"0.5-4", "5-19", "20+"', '"1", "1.1", "2"')
    model = parse_model(text)
    assert [model.get(x) for x in ("contact.2.1", "contact[1.1, 1]", "ageing.1")] == [7, 4, 1 / 4.5]
    assert [model.get(entry) for entry in entries_of(model, "contact")] == list(CONTACT.ravel())
    for name, message in [("ageing.0", "no parameter"), ("contact.1.1.1", "two ways")]:
        with pytest.raises(sj.InputError, match=message):
            model.get(name)


@pytest.mark.parametrize(
    "season",
    [
        "{ breaks = [0, 0.5], levels = [X, 1] }",
        "{ phases = [0, 0.5], values = [1, X] }",
        "{ spline = [1, X, 2], log = true }",
        "{ mean = 2, cos = [X], sin = [0.1] }",
        "{ start = 0.1, length = 0.3, level = X, base = 1 }",
    ],
)
def test_any_season_may_differ_by_group_and_is_written_back(season):
    def load(number):
        return parse_model(TEXT.replace("gamma = 3", f"gamma = {season.replace('X', number)}"))

    model, alone = load('{ by = "town", values = [0.2, 0.7] }'), load("0.7")
    both = jax.jit(lambda *seasons: [jnp.stack([x(0.3), x.average()]) for x in seasons])
    by_town, single = both(model.gamma, alone.gamma)
    assert_allclose(by_town[:, 1], single)
    again = parse_model(model_text(model))
    assert again._equations == model._equations
    np.testing.assert_equal(again.parameters, model.parameters)


@pytest.mark.parametrize(
    "table",
    [
        ",0.5-4,5-19,20+\n0.5-4,1,2,3\n5-19,4,5,6\n20+,7,8,9.5",
        "Contacts\r\n\r\nage;>=20;0.5-4;05 – 19\r\n5 to 19;6;4;5\r\n20+;9,5;7;8\r\n0.5-4;3;1;2",
        '"0.5-4" "[5,20)" "20+"\n"0.5-4" 1 2 3\n"[5,20)" 4 5 6\n"20+" 7 8 9.5',
        "20+,5-19,0.5-4\n9.5,8,7\n6,5,4\n3,2,1",
        "0.5-4,5-19,20+,age,remarks\n1,2,3,0.5-4,few\n4,5,6,5-19,\n7,8,9.5,20+,",
        "1\t2\t3\n4\t5\t6\n7\t8\t9.5",
        "participant,other,mean\n" + "".join(
            f"{a},{b},{CONTACT[i, j]}\n"
            for j, b in enumerate(["0.5-4", "5-19", "20+"])
            for i, a in enumerate(["0.5-4", "5-19", "20+"])
        ),
    ],
)  # fmt: skip
def test_a_matrix_is_read_as_people_save_it(written, tmp_path, table):
    (tmp_path / "c.csv").write_text(table, encoding="utf-8-sig", newline="")
    assert_array_equal(written(TEXT.replace(LISTED, 'file = "c.csv"')).contact, CONTACT)


def test_a_workbook_gives_columns_and_a_table_by_two_axes(written, tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["Census"],
        ["age", "Leeds", "St. Ives", "Total"],
        ["20+", 60, 30, 90],
        ["5-19", 50, 20, 70],
        ["0.5-4", 40, 10, 50],
    ]:
        book.active.append(row)
    book.save(tmp_path / "n.xlsx")
    text = re.sub(r"values = \{ Leeds.*\] \}", 'file = "n.xlsx"', TEXT)
    model = written(
        text.replace("gamma = 3", 'gamma = { by = "age", file = "n.xlsx", column = "total" }')
    )
    assert_array_equal(model.N, N.T)
    assert_array_equal(model.gamma, [50, 70, 90])
    assert "file" not in tomllib.loads(model_text(model))["parameters"]["N"]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("1,2\n3,4", "the table has 2 × 2 numbers, but the model has 3 × 3 groups"),
        (",0.5-4,5-19\n0.5-4,1,2\n5-19,3,4", "there is no value for '0.5-4', '20+'"),
        (",0.5-4,5-19,65+\n0.5-4,1,2,3", "line 1: '65+' is not a label of age"),
        (",a,b,c\na,1,2,3", "the labels do not match those of age"),
        (",0.5-4,5-19,20+\n0.5-4,1,,3", "line 2: cannot read '' for '0.5-4', '5-19'"),
        (",0.5-4,5-19,20+\n20+,1,2,3\n20+,1,2,3", "line 3: '20+', '0.5-4' is there twice"),
        ("", "there is no table here"),
    ],
)
def test_a_bad_table_is_refused(written, tmp_path, table, message):
    (tmp_path / "c.csv").write_text(table)
    with pytest.raises(
        sj.InputError, match=re.escape(f"toml: [parameters] contact: c.csv: {message}")
    ):
        written(TEXT.replace(LISTED, 'file = "c.csv"'))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[7, 8, 9.5]", "[7, 8]", "contact: values of 20+ has 2 entries, but age has 3 groups"),
        ('by = "age", values = ["1', 'by = "ages", values = ["1', "ageing: by: no axis 'ages'"),
        ("Leeds = ", "Leds = ", "N: values: town has no group 'Leds'; did you mean 'Leeds'?"),
        (LISTED, 'file = "../c.csv"', "contact: file '../c.csv' is not beside the model file"),
        (LISTED, 'file = "c.csv"', "contact: c.csv: cannot be read"),
        ('"1/15", 0]', '"1/15", 1]', "[groups.age] moves: ageing is not 0 in the last group"),
        ('moves = "ageing"', 'moves = "N"', "[groups.age] moves: this mixes axes"),
        ('["S", "I"]', '["S", "J"]', "[groups.town] compartments: 'J' is not a compartment"),
        ('"St. Ives", "Leeds"]', '"Leeds", "Leeds"]', "[groups.town] labels has 'Leeds' twice"),
        ('"20+"]', '">=20"]', "[groups.age] labels: '>=20' cannot be a label"),
        ('["St. Ives", "Leeds"]', str(list(range(1001))), "more than the limit of 1,000"),
        ("stages = 2", "stages = 101", '"I -> R": stages must be a whole number from 1 to 100'),
        ('"force * S"', '{ rate = "force * S", stages = 2 }', "only a flow under [transitions]"),
        ("force * S", "force * S[21+]", "\"S -> I\": S has no group '21+'; did you mean '20+'?"),
        ("force * S", "force * gamma[20+]", "gamma has no groups"),
        ("force * S", "force * S[20+", "a bracket has no partner"),
        ("force * S", "sum(S, place)", "sum: no axis 'place'"),
        ("force * S", "contact * I * S", "apply the matrix with @"),
        ("force * S", "I @ S", "@ needs a matrix"),
        ('"S -> I"', '"S[young] -> I"', "\"S[young] -> I\": S has no group 'young'"),
        ('"S -> I"', '"S[20+] -> I[Leeds]"', "the flow mixes axes: S is by town, and I by age"),
        ("gamma * I", "gamma * sum(I, town)", "the flow mixes axes: only I is by town"),
        ("R = 0", 'R = "N"', "[initial] R: this mixes axes: it differs by town, and R does not"),
        ("stages = 2 }", 'stages = 2 }\n"I -> S" = { rate = "I", stages = 3 }', "gives I 2"),
    ],
    ids=lambda text: text[:20],
)  # fmt: skip
def test_bad_groups_are_refused_in_one_line(written, old, new, message):
    assert old in TEXT
    with pytest.raises(sj.InputError, match=rf"model\.toml: .*{re.escape(message)}") as caught:
        written(TEXT.replace(old, new))
    assert "\n" not in str(caught.value)


def test_a_state_past_the_limit_is_refused():
    axes = "".join(f"[groups.{name}]\nlabels = {list(range(100))}\n" for name in "abc")
    with pytest.raises(sj.InputError, match="the limit is 500,000"):
        parse_model(TEXT.replace("[parameters]", f"{axes}[parameters]"))


def test_text_that_came_from_no_file_reads_none():
    with pytest.raises(sj.InputError, match="only a model file can name a file"):
        parse_model(TEXT.replace(LISTED, 'file = "c.csv"'))


def test_the_note_on_a_contact_matrix():
    model = sj.load("rsv-ages")
    (note,) = notes_on(model)
    assert "each row is the group that is infected" in note
    assert "reciprocal" not in note
    (note,) = notes_on(model.replace({"contact": model.contact.T}))
    assert "far from reciprocal" in note
    assert "swap rows and columns" in note


def test_a_files_own_names_win(written):
    plain = 'period = 1\ninfected = ["I"]\n[parameters]\nsum = 2\ngroups = 3\n[initial]\nI = 1\n'
    model = written(plain + '[infections]\n"-> I" = "sum * groups * I"')
    assert (model.groups, float(sj.vector_field(model)[0](0, {"I": 1}, None)["I"])) == (3, 6)
