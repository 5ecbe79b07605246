import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from monte_carlo import LIMIT, assert_mean
from scipy import stats

import raptor_jax as rj
from raptor_jax.base import streams
from raptor_jax.draw import resampled

pytestmark = pytest.mark.slow

BOX = ([-20, -20], [20, 20])
MEAN, VARIANCE = 0.7 * -5 + 0.3 * 5, 1 + 100 * 0.7 * 0.3


def two_modes(x, xp=jnp):
    low, high = -xp.sum((x + 5) ** 2) / 2, -xp.sum((x - 5) ** 2) / 2
    return xp.logaddexp(low + np.log(0.7), high + np.log(0.3))


def sample(seed, logdensity_fn=two_modes, **options):
    return rj.sample(seed, logdensity_fn, bounds=BOX, progress=False, **options)


@pytest.fixture
def blocks(monkeypatch):
    """Whether each block was kept."""
    found, make = [], resampled.Resampler.block

    def watched(resampler, span):
        block, totals = make(resampler, span)
        found.append(block is not None)
        return block, totals

    monkeypatch.setattr(resampled.Resampler, "block", watched)
    return found


def test_means_are_far_more_exact_than_those_of_independent_draws():
    """The chains' 32 draws in 512 keep a sixteenth of that variance, or a little more."""
    results = [sample(seed, num_draws=512) for seed in range(8)]
    errors = np.array([np.mean(x.draws, (0, 1), dtype=float) for x in results]) - MEAN
    assert (errors**2).mean() < VARIANCE / (128 * 512) / 3
    for result in results:
        assert not result.warnings
        modes = result.modes()
        assert abs(modes.weights[0] - 0.7) < 2 * modes.errors[0]
        assert ((result.mode == 0) == (result.draws.sum(2) < 0)).all()
        offsets = result.draws - np.where(result.mode == 0, -5, 5)[..., None]
        assert_mean(offsets**2, 1)
        assert_mean(abs(offsets) > 3, 2 * stats.norm.sf(3))
        np.testing.assert_allclose(result.logdensity[5, 400], two_modes(result.draws[5, 400]), 1e-4)


@given(st.integers(0, 2**16), st.integers(1, 200), st.integers(1, 200))
def test_a_point_gets_its_due_to_within_one_and_its_copies_stay_together(seed, size, count):
    weights = np.random.default_rng(seed).lognormal(size=size)
    rows = resampled._shuffled(streams.key_words(seed), weights, count)
    assert (abs(np.bincount(rows, minlength=size) - count * weights / weights.sum()) < 1).all()
    assert (np.diff(rows) != 0).sum() + 1 == len(set(rows))


@pytest.mark.parametrize("has_hole", [False, True])
def test_a_longer_or_extended_run_begins_with_the_same_draws(
    has_hole, blocks, monkeypatch, tmp_path
):
    if has_hole:
        make = resampled.Resampler.block

        def with_hole(resampler, span):
            block, totals = make(resampler, span)
            return None if span.start == 64 else block, totals

        monkeypatch.setattr(resampled.Resampler, "block", with_hole)
    whole, short = sample(0, num_draws=300), sample(0, num_draws=70, checkpoint=tmp_path)
    assert len(blocks) == (4 if has_hole else 6)
    extended = sample(0, num_draws=300, checkpoint=tmp_path)
    np.testing.assert_array_equal(short.draws, whole.draws[:, :70])
    np.testing.assert_array_equal(extended.draws, whole.draws)
    assert extended.num_evaluations == whole.num_evaluations
    assert_mean(whole.draws, MEAN)


def test_a_hole_that_the_chains_have_met_keeps_them_going(blocks):
    """One component cannot follow the tails of Cauchy's distribution."""
    result = rj.sample(
        0,
        rj.black_box(lambda x: -np.log1p(x[:, 0] ** 2), vectorized=True),
        jnp.zeros(1),
        num_components=1,
        num_draws=256,
        progress=False,
    )
    assert not any(blocks)
    assert_mean(abs(result.draws) < 1, 0.5)


def test_a_black_box_keeps_the_aux_of_each_call_and_counts_them_all(blocks):
    calls, rng = [], np.random.default_rng(0)

    def noisy(x):
        calls.append(len(x))
        values = np.array([two_modes(row, np) for row in x]) + 0.1 * rng.normal(size=len(x))
        return values, values

    box = rj.black_box(noisy, vectorized=True)
    result = sample(0, box, num_draws=96, has_aux=True)
    assert blocks == [True] * 4
    np.testing.assert_allclose(result.aux, result.logdensity, atol=1e-4)
    assert result.num_evaluations == sum(calls)
    assert abs(result.modes().weights[0] - 0.7) < LIMIT * result.modes().errors[0]


def test_angles_are_resampled_across_their_seam(blocks):
    def logdensity_fn(x):
        return two_modes(x[:1]) + 0.5 * jnp.cos(x[1] - 3)

    bounds, periodic = ([-20, -np.pi], [20, np.pi]), [False, True]
    result = rj.sample(0, logdensity_fn, bounds=bounds, periodic=periodic, progress=False)
    assert blocks and all(blocks)
    assert_mean(np.cos(result.draws[..., 1] - 3), stats.vonmises(0.5).expect(np.cos))
    assert_mean(np.sin(result.draws[..., 1] - 3), 0)
