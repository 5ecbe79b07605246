"""A result in one file."""

import collections
import importlib
import json
import pickle
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checkpointed_run import sample, unlucky_open
from hypothesis import given
from hypothesis import strategies as st
from monte_carlo import LIMIT
from quick_compilation import quick_compilation  # noqa: F401
from shown_result import shown_result

import raptor_jax as rj

FIXTURE = Path(__file__).parents[1] / "fixtures" / "result_v1.npz"
Pair = collections.namedtuple("Pair", "left right")


def test_all_that_a_result_shows_is_kept(tmp_path):
    result = shown_result()
    result.save(tmp_path / "plain")
    loaded = rj.load(str(tmp_path / "plain"))
    assert [path.name for path in tmp_path.iterdir()] == ["plain"]
    chex.assert_trees_all_equal(jax.tree.leaves(loaded), jax.tree.leaves(result))
    assert jax.tree.structure(loaded) == jax.tree.structure(result)
    assert (repr(loaded), repr(loaded.summary(0))) == (repr(result), repr(result.summary(0)))
    np.testing.assert_array_equal(*(x.constrain(x.mixture.means) for x in (loaded, result)))


def test_odd_names_types_and_batches_are_kept(tmp_path):
    def logdensity_fn(position):
        x, y = position[0.5], position[1.5].right
        return -(x**2) / 2 - y @ y / 2, (x.astype(jnp.bfloat16), None, x > 0)

    position = {0.5: 0.0, 1.5: Pair(None, np.zeros(2))}
    options = {"has_aux": True, "max_evaluations": 2000, "num_draws": 8, "progress": False}
    result = rj.sample(0, logdensity_fn, position, **options)
    for own in result, jax.tree.map(lambda leaf: np.stack([leaf] * 2), result):
        own.save(tmp_path / "odd")
        loaded = rj.load(tmp_path / "odd")
        assert (loaded.names, repr(loaded)) == (result.names, repr(own))
        chex.assert_trees_all_equal(loaded.aux, own.aux, strict=True)


def test_a_models_file_gives_arviz_the_same_with_no_model(tmp_path):
    numpyro, _ = pytest.importorskip("numpyro"), pytest.importorskip("arviz")
    dist = numpyro.distributions

    def model(y):
        shares = numpyro.sample("shares", dist.Dirichlet(np.ones(3)))
        numpyro.deterministic("odds", shares[0] / shares[1])
        with numpyro.plate("rows", 4), numpyro.handlers.mask(mask=np.arange(4) > 0):
            numpyro.sample("y", dist.Categorical(shares), obs=y)

    sample_model = importlib.import_module("raptor_jax.interop.numpyro").sample_model
    options = {"num_draws": 16, "progress": False, "checkpoint": tmp_path / "run"}
    result = sample_model(0, model, np.array([0, 1, 1, 2]), **options)
    result.save(tmp_path / "model")
    ours, loaded = result.to_arviz(), pickle.loads(pickle.dumps(rj.load(tmp_path / "model")))
    for group in "posterior", "sample_stats", "observed_data", "log_likelihood":
        assert loaded.to_arviz()[group].equals(ours[group])
    assert rj.load(tmp_path / "run").names == result.names == [f"shares[{i}]" for i in range(3)]

    # Dirichlet(1, 3, 2), whose mean lies within a deviation of the middle of any good fit.
    shares = result.mixture.weights @ result.constrain(result.mixture.means)
    np.testing.assert_allclose(shares, [1 / 6, 3 / 6, 2 / 6], atol=0.14)
    outline = rj.plot.ellipses(result, (0, 2)).lines[0].get_xydata()
    assert np.nanmin(outline) > 0 and np.nanmax(outline.sum(1)) < 1
    with pytest.raises(ValueError, match="only the very result"):
        loaded.constrain(loaded.mixture.means)

    result.save(tmp_path / "small", log_likelihood=False)
    assert not hasattr(rj.load(tmp_path / "small").to_arviz(), "log_likelihood")


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    rj.load(FIXTURE).save(tmp_path / "kept")
    before = (tmp_path / "kept").read_bytes()
    monkeypatch.setattr("builtins.open", unlucky_open("kept", "full", 5))
    with pytest.raises(OSError, match="No space"):
        shown_result().save(tmp_path / "kept")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


@given(st.floats(0, 1, exclude_max=True), st.booleans())
def test_a_damaged_file_is_refused_or_reads_the_same(tmp_path_factory, share, is_cut):
    contents, path = bytearray(FIXTURE.read_bytes()), tmp_path_factory.getbasetemp() / "damaged"
    contents[(place := int(share * len(contents)))] ^= 0xFF
    path.write_bytes(contents[:place] if is_cut else contents)
    try:
        loaded = rj.load(path)
    except ValueError as error:
        assert "must be a file from Result.save" in str(error)
    else:
        assert repr(loaded) == repr(rj.load(FIXTURE))


def test_foreign_and_newer_files_and_bad_paths_are_refused(tmp_path):
    arrays = dict(np.load(FIXTURE))
    header = json.loads(str(arrays["header"])) | {"version": 99}
    np.savez(tmp_path / "newer.npz", **arrays | {"header": json.dumps(header)})
    np.savez(tmp_path / "other.npz", x=np.zeros(2))
    (tmp_path / "pickled").write_bytes(pickle.dumps([1]))
    faults = {"newer.npz": "Upgrade", "other.npz": "something else", "pickled": "something else"}
    for name, fault in faults.items():
        with pytest.raises(ValueError, match=fault):
            rj.load(tmp_path / name)
    for path, error in (tmp_path, IsADirectoryError), (tmp_path / "a" / "b", FileNotFoundError):
        with pytest.raises(error, match="path must"):
            shown_result().save(path)


def test_version_1_opens_whole_and_starts_a_new_fit():
    result = rj.load(FIXTURE)
    value, error = result.log_evidence()
    assert abs(value - np.log(4 * np.pi)) < LIMIT * error
    np.testing.assert_allclose(result.aux["sum"], result.draws["x"].sum(-1), atol=1e-5)
    assert (result.names, len(result.modes().weights)) == (["scale", "x[0]", "x[1]"], 2)
    assert "was carried over" in repr(sample(None, warm_start=result))
