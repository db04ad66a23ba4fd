"""Stores of a function that closes over a private object, whose digest holds for one version."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sweep_toys import MODEL

import seasonal_jax as sj
from seasonal_jax.sweeps.chunks import Span
from seasonal_jax.sweeps.fingerprint import comparable, fingerprint
from seasonal_jax.sweeps.store.stored_table import StoredTable

GAMMA = np.arange(1.0, 13.0)


def closing_over(private):
    """`start` times gamma, but 0 from gamma = `stop` on."""

    def scaled(model):
        return private.start * model.gamma * (model.gamma < private.stop)

    return scaled


def sweep(store, private, **options):
    return sj.sweep(closing_over(private), MODEL, {"gamma": GAMMA}, store=store, chunk=2, **options)


def unfinished(tmp_path, version=sj.__version__, **options):
    """A store that lacks the last of its six chunks, as `version` would have left it."""
    store = tmp_path / "sweep.zarr"
    sweep(store, Span(2, 99), **options)
    (store / "scaled_status/c/5").unlink()
    header = json.loads((store / "zarr.json").read_text())
    if version != sj.__version__:
        header["attributes"]["functions_digest"] = (f"{version}:" if version else "") + "0" * 64
    (store / "zarr.json").write_text(json.dumps(header))
    return store


def contents(store):
    return {path: path.read_bytes() for path in store.glob("*/c/**/*") if path.is_file()}


# Release 0.1.0 put no version before its digests.
other_versions = pytest.mark.parametrize("version", ["0.0.1", None])


def test_only_a_digest_that_reaches_a_private_object_is_tied_to_the_version():
    private, public = fingerprint(closing_over(Span(2, 9))), fingerprint(closing_over(range(2, 9)))
    assert private.startswith(f"{sj.__version__}:") and ":" not in public
    assert comparable(private, fingerprint(closing_over(Span(3, 9))))
    assert comparable("0" * 64, public) and comparable("0.0.1:" + "0" * 64, public)
    assert not comparable("0" * 64, private) and not comparable("0.0.1:" + "0" * 64, private)


def test_the_same_version_refuses_a_changed_object_by_its_digest(tmp_path):
    store = unfinished(tmp_path)
    with pytest.raises(sj.InputError, match="other functions"):
        sweep(store, Span(2, 98))  # gives the same values, so recomputing could not tell
    assert_allclose(sweep(store, Span(2, 99))["scaled"], 2 * GAMMA)


@other_versions
def test_another_version_resumes_if_recomputed_values_agree(tmp_path, monkeypatch, version):
    store = unfinished(tmp_path, version)
    written, write = [], StoredTable.write

    def recorded(self, span, arrays):
        written.append(span)
        write(self, span, arrays)

    monkeypatch.setattr(StoredTable, "write", recorded)
    assert_allclose(sweep(store, Span(2, 99))["scaled"], 2 * GAMMA)
    assert written == [Span(10, 12)]


@other_versions
def test_another_version_is_refused_if_one_finished_chunk_differs(tmp_path, version):
    store = unfinished(tmp_path, version)
    before = contents(store)
    with pytest.raises(sj.InputError, match="other values of scaled"):
        sweep(store, Span(2, 10))  # differs in the last finished chunk alone
    assert before and contents(store) == before


def test_another_version_is_refused_a_gradient_in_another_parameter(tmp_path):
    store = unfinished(tmp_path, "0.0.1", gradient="gamma")
    with pytest.raises(sj.InputError, match="other gradients"):
        sweep(store, Span(2, 99), gradient="beta.mean")
    assert_allclose(sweep(store, Span(2, 99), gradient="gamma")["scaled_gradient"], 2)
