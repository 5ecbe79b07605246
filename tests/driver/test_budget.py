"""`max_evaluations`: the cap, the answers and their errors, the warnings, pools and checkpoints."""

import contextlib
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from monte_carlo import LIMIT
from quick_compilation import quick_compilation  # noqa: F401
from scipy import special, stats

import raptor_jax as rj
from benchmarks.black_boxes import aliases
from raptor_jax.driver.budgeted import BATCH

pytestmark = pytest.mark.slow

BOX = np.full(3, -10.0), np.full(3, 10.0)
CENTRES, SCALES, WEIGHTS = np.array([[3.0], [-4.0]]), np.array([[1.0], [0.2]]), np.array([0.7, 0.3])
FIXTURE = Path(__file__).parents[1] / "fixtures" / "checkpoint_v3_with_budget"
ignore_warnings = pytest.mark.filterwarnings("ignore::raptor_jax.SamplingWarning")


def two_modes(x):
    """For positions with any leading axes."""
    z = (x[..., None, :] - CENTRES) / SCALES
    terms = (-(z**2) / 2 - np.log(SCALES * np.sqrt(2 * np.pi))).sum(-1)
    return special.logsumexp(terms, -1, WEIGHTS)


class Counted:
    def __init__(self, function=two_modes, stop_at=np.inf):
        self.function, self.calls, self.stop_at = function, 0, stop_at

    def __call__(self, points):
        self.calls += len(points)
        if self.calls > self.stop_at:
            raise KeyboardInterrupt
        return self.function(points)


def sample(function, budget, key=0, **options):
    options = {"bounds": BOX, "progress": False, "num_chains": 32} | options
    return rj.sample(key, rj.black_box(function, True), max_evaluations=budget, **options)


def assert_right(result):
    modes, (value, error) = result.modes(), result.log_evidence()
    assert result.warnings == [] and len(modes.weights) == 2
    assert np.all(abs(modes.weights - WEIGHTS) < LIMIT * modes.errors)
    assert abs(value) < LIMIT * error


@pytest.fixture(scope="module")
def unbroken():
    return sample(two_modes, 6000)


@ignore_warnings
@settings(max_examples=12)
@given(st.integers(1, 700), st.integers(1, 6), st.booleans(), st.booleans())
def test_the_cap_is_hard_and_the_count_is_exact(budget, dimension, has_aux, is_periodic):
    def function(x):
        value = np.cos(x).sum(-1)
        return (value, x[:, 0]) if has_aux else value

    counted, upper = Counted(function), np.full(dimension, np.pi)
    options = {"bounds": (-upper, upper), "periodic": is_periodic, "has_aux": has_aux}
    result = sample(counted, budget + has_aux, **options)
    assert budget - 11 <= counted.calls == result.num_evaluations <= budget + has_aux
    assert np.isfinite(result.log_evidence().value)
    if has_aux:
        np.testing.assert_allclose(result.aux, result.draws[..., 0], rtol=1e-5)


def test_a_jax_density_pays_three_for_a_gradient_and_nothing_for_padding():
    calls = []

    def count(price, x):
        jax.debug.callback(lambda _: calls.append(price), x)
        return -(x**2).sum() / 2

    density = jax.custom_jvp(lambda x: count(1, x))
    density.defjvp(lambda x, dx: (count(3, *x), -(x[0] * dx[0]).sum()))
    result = rj.sample(0, density, jnp.zeros(2), max_evaluations=2000, progress=False)
    assert 3 in calls and sum(calls) == result.num_evaluations <= 2000
    value, error = result.log_evidence()
    assert abs(value - np.log(2 * np.pi)) < LIMIT * error and result.warnings == []


def test_the_errors_shown_are_neither_too_small_nor_far_too_large():
    results = [sample(two_modes, 6000, seed) for seed in range(1, 11)]
    scores = []
    for result in results:
        assert_right(result)
        modes, (value, error), found = result.modes(), result.log_evidence(), result._mixing
        offsets = modes.weights[0] - 0.7, value, found.mean[0] - WEIGHTS @ CENTRES[:, 0]
        scores += list(np.divide(offsets, [modes.errors[0], error, found.error[0]]))
    # Errors may be up to three times too large; a mean square of 30 is within 60 % of its own.
    assert 0.4 / 9 < np.mean(np.square(scores)) < 1.9


def test_every_effective_size_is_that_of_the_weighted_points(unbroken):
    table, arviz = unbroken.summary(), pytest.importorskip("arviz")
    worth = float(re.search(r"worth ([\d,]+)", repr(unbroken))[1].replace(",", ""))
    assert 2000 < worth < 6000 and "r_hat" not in repr(unbroken)
    for size in table["ess_bulk"], table["ess_tail"], arviz.ess(unbroken.to_arviz())["x"]:
        assert np.all((worth / 2 < size) & (size < 1.5 * worth))
    np.testing.assert_allclose(
        unbroken.logdensity, two_modes(np.asarray(unbroken.draws)), atol=1e-4
    )
    shares = np.bincount(np.ravel(unbroken.mode)) / unbroken.mode.size
    np.testing.assert_allclose(shares, unbroken.modes().weights, atol=1 / unbroken.mode.size)


def test_points_that_have_not_reached_the_mass_give_the_evidence_no_finite_error():
    def narrow(x):
        return -(((x - 3) / 0.01) ** 2).sum() / 2

    options = {"bounds": (np.full(30, -10), np.full(30, 10)), "progress": False}
    with pytest.warns(rj.SamplingWarning, match="is too small"):
        result = rj.sample(0, rj.black_box(narrow), max_evaluations=400, **options)
    value, error = result.log_evidence()
    assert value < 30 * np.log(0.01 * np.sqrt(2 * np.pi)) - 10 and error == np.inf


def test_a_small_budget_warns_and_the_one_that_it_suggests_extends_the_run(tmp_path):
    counted = Counted()
    with pytest.warns(rj.SamplingWarning, match="budget of 300 calls is too small") as caught:
        sample(counted, 300, checkpoint=tmp_path)
    suggested = int(re.search(r"max_evaluations=([\d_]+)", str(caught[0].message))[1])
    result = sample(counted, suggested, checkpoint=tmp_path)
    assert_right(result)
    assert counted.calls <= suggested
    chex.assert_trees_all_equal(rj.load(tmp_path).draws, result.draws)
    with pytest.raises(ValueError, match="may only grow"):
        sample(counted, 300, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="another density"):
        sample(lambda x: two_modes(x) + 0.01, suggested, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="made with weighted points"):
        sample(two_modes, None, checkpoint=tmp_path)


def test_each_kill_loses_one_batch_at_most_and_changes_no_draw(tmp_path, unbroken):
    calls, kills = 0, [200, 900, 1500, 2500]
    for stop_at in kills:
        with pytest.raises(KeyboardInterrupt):
            sample(counted := Counted(stop_at=stop_at), 6000, checkpoint=tmp_path)
        calls += counted.calls
    with pytest.raises(ValueError, match="not yet spent its budget"):
        rj.load(tmp_path)
    result = sample(counted := Counted(), 6000, checkpoint=tmp_path)
    assert calls + counted.calls <= 6000 + len(kills) * BATCH
    chex.assert_trees_all_equal(result.draws, unbroken.draws)
    sample(counted := Counted(), 6000, checkpoint=tmp_path, num_draws=50)
    assert counted.calls == 45 and rj.load(tmp_path).draws.shape == (32, 50, 3)


@ignore_warnings
def test_a_stored_run_opens_whole_and_extends(tmp_path):
    old = rj.load(FIXTURE)
    assert (old.num_evaluations, old.draws.shape) == (492, (32, 1000, 3))
    np.testing.assert_allclose(old.logdensity, two_modes(np.asarray(old.draws)), atol=1e-4)
    folder = shutil.copytree(FIXTURE, tmp_path / "run")
    assert_right(sample(counted := Counted(), 6000, checkpoint=folder))
    assert counted.calls <= 6000 - 492


@ignore_warnings
@pytest.mark.parametrize(("cap", "stop_at"), [(150, np.inf), (3000, 800)])
def test_an_extension_keeps_a_mode_that_only_a_start_leads_to(tmp_path, cap, stop_at):
    def function(x):
        narrow, wide = stats.norm.logpdf(x, -8, 0.002), stats.norm.logpdf(x, 3)
        return np.logaddexp(np.log(0.3) + narrow.sum(1), np.log(0.7) + wide.sum(1))

    options = {"starts": np.full((1, 3), -8.0), "checkpoint": tmp_path}
    with contextlib.suppress(KeyboardInterrupt):
        sample(Counted(function, stop_at), cap, **options)
    assert_right(sample(function, 12_000, **options))


def test_a_pool_gets_whole_batches_and_progress_counts_the_calls(unbroken, capsys):
    sizes = []

    class Pool(ThreadPoolExecutor):
        def map(self, function, items):
            sizes.append(len(items))
            return super().map(function, items)

    with Pool(2) as pool:
        options = {"bounds": BOX, "num_chains": 32, "max_evaluations": 6000}
        result = rj.sample(0, rj.black_box(two_modes, pool=pool), **options)
    chex.assert_trees_all_close(result.draws, unbroken.draws)
    # Two workers take as many turns as this, and must be idle for under a twentieth of them.
    assert sum(-(-size // 2) for size in sizes) < 1.05 * sum(sizes) / 2
    assert "5,952 calls spent, 48 left" in capsys.readouterr().err


def test_a_curved_ridge_is_one_mode_and_a_shallow_valley_parts_two():
    ring = sample(lambda x: -((np.hypot(*x.T) - 3) ** 2) / 0.08, 12_000, bounds=([-5, -5], 5))
    value, error = ring.log_evidence()
    assert abs(value - np.log(6 * np.pi * 0.2 * np.sqrt(2 * np.pi))) < LIMIT * error
    assert len(ring.modes().weights) == 1 and ring.warnings == []

    normals = stats.norm([0, 8], [1, 3])
    valley = sample(lambda x: np.log(normals.pdf(x[:, None]) @ WEIGHTS), 4000, bounds=(-9, 30))
    grid = np.linspace(0, 8, 8001)
    border = grid[(normals.pdf(grid[:, None]) @ WEIGHTS).argmin()]
    modes = valley.modes()
    assert abs(modes.weights[0] - normals.cdf(border) @ WEIGHTS) < LIMIT * modes.errors[0] < 0.05


def test_a_spike_on_a_wide_peak_and_a_small_support_around_a_start():
    def spiked(x):
        return np.logaddexp(*(stats.norm.logpdf(x, 0, scale).sum(1) for scale in (1, 0.03)))

    def cornered(x):
        return np.where(abs(x - 7).max(1) < 0.05, -(((x - 7) / 0.01) ** 2).sum(1) / 2, -np.inf)

    exact = np.log(2), 3 * np.log(0.01 * np.sqrt(2 * np.pi))
    results = sample(spiked, 8000), sample(cornered, 8000, position=np.full(3, 7.01))
    for result, log_evidence in zip(results, exact, strict=True):
        value, error = result.log_evidence()
        assert abs(value - log_evidence) < LIMIT * error < 0.1


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda x: np.where(x[:, 0] > 1, np.nan, -(x**2).sum(1)), {}, "was NaN at"),
        (lambda x: np.where(x[:, 0] > 1, np.inf, -(x**2).sum(1)), {}, r"was \+inf at"),
        (lambda x: -(x[:, 0] ** 2), {"bounds": None, "position": np.zeros(2)}, r"along x\[1\]"),
        (lambda x: np.full(len(x), -1e4), {}, "same low value"),
    ],
)
def test_faulty_densities_warn(function, options, message):
    with pytest.warns(rj.SamplingWarning) as caught:
        sample(function, 3000, **options)
    assert any(re.search(message, str(warning.message)) for warning in caught)


def test_refusals():
    with pytest.raises(ValueError, match="finite somewhere"):
        sample(counted := Counted(lambda x: np.full(len(x), -np.inf)), 1000)
    assert counted.calls < 1000
    with pytest.raises(ValueError, match="max_evaluations must be a positive whole number"):
        sample(two_modes, 0)
    with pytest.raises(ValueError, match="spent in full"):
        sample(two_modes, 10**12)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("options", [{"max_evaluations": 20_000}, {"effort": 0.05}])
def test_aliased_frequencies_are_all_found_at_a_low_cost(options, seed):
    case = aliases()
    result = case.sample(seed, num_chains=16, num_draws=400, **options)
    modes = result.modes()
    exact = case.answers().mode_weights[case.mode_of(modes.means)]
    assert len(exact) == 3 and np.all(abs(modes.weights - exact) < LIMIT * modes.errors)


CHANGES = {
    "a light mode's weight": {"weight": 0.004},
    "a new cut": {"cut": 2.0},
    "the aux": {"factor": 2.0},
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_away_from_the_highest_points_is_refused_on_resuming(name, tmp_path):
    def run(cap, weight=0.1, cut=np.inf, factor=1.0):
        def density(x):
            terms = np.log(weight) - ((x + 6) ** 2).sum(1) / 2, -(x**2).sum(1) / 2
            return np.where(x[:, 1] < cut, np.logaddexp(*terms), -np.inf), factor * x[:, 0]

        options = {"has_aux": True, "checkpoint": tmp_path, "progress": False, "num_draws": 8}
        return rj.sample(
            0, rj.black_box(density, True), np.zeros(2), max_evaluations=cap, **options
        )

    run(4000)
    with pytest.raises(ValueError, match="another density or other data"):
        run(5000, **CHANGES[name])
    assert run(5000).num_evaluations > 4900
