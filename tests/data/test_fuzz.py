"""No table and no model file ends in a traceback. SEASONAL_JAX_FUZZ sets the number of each."""

import contextlib
import gzip
import io
import os
import re
import warnings
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import seasonal_jax as sj
from seasonal_jax.data.cells.options import CHOICES

REFERENCE = Path(__file__).parents[1] / "reference"
TABLES = [path.read_text() for path in sorted(REFERENCE.glob("inputs/*.csv"))]
PACKED = [path.read_bytes() for path in sorted(REFERENCE.glob("inputs/*.[xz]*"))]
MODELS = [path.read_text(encoding="utf-8") for path in sorted(REFERENCE.glob("*/*.toml"))]
COUNT = int(os.environ.get("SEASONAL_JAX_FUZZ", "100"))
briefly = settings(max_examples=COUNT, suppress_health_check=list(HealthCheck))

CELLS = st.text(max_size=6) | st.sampled_from(
    [
        *["", "-", "NA", "0", "-1", "1.5", "1,5", "1e308", "1e999", "53", "9" * 20, "-999", "<5"],
        *["²", "٣", "Total", "date", "week", "year", "month", "day", "start", "end", "time", "#"],
        *["cases", "flag", '"', "2024", "0001", "9999", "2024-W53", "2024-W00-1", "2024-02-30"],
        *["2024-01-08", "2999-12-31", "1000-01-01", "01/02/03", "31/12/2020", "12/31/2020", "Jan"],
        *["Jan-24", "2024Q5", "202453", "45292", "1700000000", "2024-01-01T23:00:00Z"],
        *["2024-01-01T99:99Z", "1 Jan 2024 to 7 Jan 2024"],
    ]
)
OPTIONS = st.lists(
    st.one_of(
        *(st.tuples(st.just(name), st.sampled_from(own)) for name, own in CHOICES.items()),
        st.tuples(st.sampled_from(["cumulative", "fractional"]), st.just(True)),
        st.tuples(
            st.sampled_from(["since", "until"]), st.sampled_from(["2021-02", "2023", 3, "x"])
        ),
        st.tuples(st.sampled_from(["column", "date_column", "as_of"]), CELLS),
        st.tuples(st.sampled_from(["row_length", "scale"]), st.sampled_from([0.5, 7, 1e300])),
        st.tuples(st.just("year"), st.sampled_from([1000, 2020, 2999])),
    ),
    max_size=3,
).map(dict)
WORDS = st.sampled_from(
    [
        *["", "0", "-1", "1e999", "nan", "inf", "true", '""', "[]", "{}", "[1, 2]", "[[1]]", "S"],
        *["1979-05-27", '"S"', '"S -> S"', '"->"', '"1/0"', '"a[b]"', "t", "N", '{ by = "age" }'],
        *['{ mean = "x" }', "{ values = [] }", *"()@,=.é\n", "**", "9" * 20, "sum"],
    ]
)


@st.composite
def damaged(draw, texts, pieces, separators):
    """A text with some of its pieces replaced, repeated or cut out."""
    parts = re.split(separators, draw(st.sampled_from(texts)))
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, min(len(parts), draw(st.sampled_from([12, 10_000]))) - 1))
        width = draw(st.sampled_from([1, 1, 1, 2, 8, 1000]))
        new = draw(st.sampled_from([[draw(pieces)], parts[at : at + width] * 2, [""]]))
        parts[at : at + width] = new
    return "".join(parts)


GRIDS = st.lists(st.lists(CELLS, min_size=1, max_size=4), min_size=1, max_size=7).map(
    lambda rows: "\n".join(map(",".join, rows))
)


@contextlib.contextmanager
def only_our_messages():
    with warnings.catch_warnings(action="error"), contextlib.suppress(sj.InputError):
        warnings.simplefilter("ignore", sj.ModelWarning)
        yield


@briefly
@given(damaged(TABLES, CELLS, r"([,\n])") | GRIDS, OPTIONS)
def test_a_table_gives_rows_in_order_or_an_input_error(text, options):
    with only_our_messages():
        table = sj.read_cases(io.StringIO(text), **options)
        start, end = table["start"].to_numpy(), table["end"].to_numpy()
        assert (start < end).all() and (start[1:] > start[:-1]).all()
        assert table["cases"].dropna().between(0, float("inf"), "left").all()
    with only_our_messages():
        season = sj.read_season(io.StringIO(text), period=365)
        assert len(season.values) > 0


@briefly
@given(st.sampled_from([*PACKED, gzip.compress(TABLES[0].encode(), mtime=0)]), st.data())
def test_a_damaged_archive_gives_rows_or_an_input_error(content, data):
    at = data.draw(st.integers(0, len(content) - 1))
    content = content[:at] + data.draw(st.binary(max_size=3)) + content[at + 2 :]
    with only_our_messages():
        assert len(sj.read_cases(io.BytesIO(content))) > 0


@pytest.mark.slow
@briefly
@given(damaged(MODELS, WORDS, r'("[^"\n]*"(?= =)|[\w.]+|\n)'))
def test_a_model_file_gives_a_model_or_an_input_error(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "fuzzed.toml"
    path.write_text(text, encoding="utf-8")
    with only_our_messages():
        assert isinstance(sj.load(path), sj.Model)
