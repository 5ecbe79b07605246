"""Symmetries and sums that are guessed from stand-in data, and are false for most of the true.

A traced whole number stands in as 0 or 1, so each density breaks its guess only from case 2 on.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from monte_carlo import LIMIT, assert_mean, assert_moments
from quick_compilation import quick_compilation  # noqa: F401
from scipy import stats

import raptor_jax as rj

pytestmark = pytest.mark.slow

PERMUTED = np.float32(list(itertools.permutations([-4, 0, 4])))
PATTERN = np.array([1, 0, 1, 1, 0, 0, 1, 0])
TRUE, HEAVY, LIGHT, CUT = 0, 2, 3, 4
BARRED, FAVOURED = 2, 3


def fits(logdensity_fn, cases, position, **options):
    def fit(case):
        return rj.sample(0, logdensity_fn, position, args=(case,), num_draws=400, **options)

    batch = jax.device_get(jax.vmap(fit)(np.array(cases)))
    return {case: jax.tree.map(lambda x, i=i: x[i], batch) for i, case in enumerate(cases)}


def assert_quiet(result, log_evidence):
    value, error = result.log_evidence()
    assert result.warnings == [] and abs(value - log_evidence) < LIMIT * error < 0.25


@pytest.fixture(scope="module")
def permuted():
    def logdensity_fn(x, case):
        six = jax.nn.logsumexp(norm.logpdf(x[None], PERMUTED, 0.5).sum(1)) - np.log(6)
        share = jnp.select([case == HEAVY, case == LIGHT], [0.5, 0.02])
        seventh = norm.logpdf(x, np.float32([2, -2, 6]), 0.3).sum() + jnp.log(share)
        total = jnp.logaddexp(six + jnp.log1p(-share), seventh)
        return jnp.where((case == CUT) & (x[2] > 4.5), -jnp.inf, total), x[0] > 4.5

    return fits(logdensity_fn, [TRUE, HEAVY, LIGHT, CUT], np.zeros(3), has_aux=True)


def test_a_true_symmetry_is_reported_listed_folded_and_saved(permuted, tmp_path):
    assert_quiet(result := permuted[TRUE], 0)
    assert result.symmetries == ["the 3 components of x can be exchanged: 6 copies"]
    modes = result.modes()
    assert np.all(abs(modes.weights - 1 / 6) < LIMIT * modes.errors) and len(modes.weights) == 6
    assert_moments(result.draws - modes.means[result.mode], 0, 0.5)
    assert_moments(result.folded().draws, [-4, 0, 4], 0.5)
    assert result.folded().aux is None
    result.save(tmp_path / "kept")
    assert repr(rj.load(tmp_path / "kept")) == repr(result)


@pytest.mark.parametrize(("case", "share"), [(HEAVY, 0.5), (LIGHT, 0.02)])
def test_a_mode_that_breaks_it_has_its_weight(permuted, case, share):
    assert_quiet(result := permuted[case], 0)
    assert (len(result.modes().weights), result.symmetries) == (7, [])
    assert_mean(np.linalg.norm(result.draws - [2, -2, 6], axis=2) < 1.5, share)
    assert result.folded() is result


def test_a_cut_that_breaks_it_falls_on_its_own_coordinate(permuted):
    beyond, result = stats.norm.sf(1) / 3, permuted[CUT]
    assert_quiet(result, np.log(1 - beyond))
    assert result.draws[..., 2].max() <= 4.5 and result.symmetries == []
    np.testing.assert_array_equal(result.aux, result.draws[..., 0] > 4.5)
    assert_mean(result.aux, beyond / (1 - beyond))
    weights, errors, means, _ = result.modes()
    exact = np.where(means[:, 2] > 2, 1 - 3 * beyond, 1) / 6 / (1 - beyond)
    assert np.all(abs(weights - exact) < LIMIT * errors)


@pytest.fixture(scope="module")
def labelled():
    def logdensity_fn(x, case):
        real, labels = x["x"], x["k"]
        is_barred = (case == BARRED) & (real > 1.5) & (labels[0] != labels[1])
        favour = 6.0 * ((case == FAVOURED) & (labels == PATTERN).all())
        return jnp.where(is_barred, -jnp.inf, norm.logpdf(real) + favour - 8 * np.log(2))

    options = {"bounds": ({"k": 0}, {"k": 1}), "integer": {"k": True}}
    found = fits(logdensity_fn, [TRUE, BARRED, FAVOURED], {"x": 0.0, "k": 0 * PATTERN}, **options)
    assert found[TRUE].mixture.means.shape[1] == 1  # so the labels were summed
    return found


def test_independent_integers_are_summed(labelled):
    assert_quiet(result := labelled[TRUE], 0)
    assert_mean(result.draws["k"], 0.5)
    exact = stats.norm.logpdf(result.draws["x"]) - 8 * np.log(2)
    np.testing.assert_allclose(result.logdensity, exact, atol=1e-4)


def test_integers_that_must_agree_in_a_corner_do(labelled):
    corner, result = stats.norm.sf(1.5) / 2, labelled[BARRED]
    assert_quiet(result, np.log(1 - corner))
    is_in, labels = result.draws["x"] > 1.5, result.draws["k"]
    assert not (is_in & (labels[..., 0] != labels[..., 1])).any()
    assert_mean(is_in, corner / (1 - corner))
    assert_mean(is_in & (labels[..., 0] == 1), corner / 2 / (1 - corner))


def test_one_favoured_pattern_has_its_weight(labelled):
    total, result = 1 + np.expm1(6) / 256, labelled[FAVOURED]
    assert_quiet(result, np.log(total))
    assert_mean((result.draws["k"] == PATTERN).all(2), np.exp(6) / 256 / total)


def test_a_numpyro_mixture_with_labels_matches_the_sum_over_allocations():
    pytest.importorskip("numpyro")
    mixtures = pytest.importorskip("benchmarks.structure.mixtures")
    data, options = mixtures.clusters(6, 3, 8), {"num_chains": 32, "num_draws": 128, "effort": 0.1}

    def fit(data):
        return mixtures.sample_model(0, mixtures.labelled_model, data, 3, **options)

    with jax.numpy_rank_promotion("allow"):
        result = jax.device_get(jax.jit(fit)(data))
    assert result.symmetries[0].endswith("can be exchanged: 6 copies")
    assert result.mixture.means.shape[1] == 8  # so the labels were summed
    assert_quiet(result, mixtures.allocations.exact_log_z(data, 3))
    assert_mean(result.draws["w"], 1 / 3)
