"""Priors at extreme parameters, with spikes and with gaps, against quadrature."""

import resource

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from monte_carlo import LIMIT
from quick_compilation import quick_compilation  # noqa: F401
from scipy import special, stats

import raptor_jax as rj

pytestmark = pytest.mark.slow

BUDGET = {"max_evaluations": 6000, "num_draws": 64, "progress": False}
VAGUE = {
    "gamma": (stats.gamma(0.001, scale=1000), "Gamma", (0.001, 0.001)),
    "inverse gamma": (stats.invgamma(0.01, scale=0.01), "InverseGamma", (0.01, 0.01)),
    "beta": (stats.beta(0.1, 0.1), "Beta", (0.1, 0.1)),
    "t": (stats.t(0.5), "StudentT", (0.5,)),
}


def near(x, centre, width):
    return -(((x - centre) / width) ** 2) / 2


def assert_evidence(result, exact):
    value, error = result.log_evidence()
    assert result.warnings == [] and abs(value - exact) < LIMIT * error < 0.15


def from_numpyro(name, *parameters):
    return getattr(pytest.importorskip("numpyro").distributions, name)(*parameters)


@pytest.mark.parametrize("is_scipys", [True, False])
@pytest.mark.parametrize("name", VAGUE)
def test_a_vague_prior_is_right_with_data(name, is_scipys):
    exact, kind, parameters = VAGUE[name]
    prior = exact if is_scipys else from_numpyro(kind, *parameters)
    result = rj.sample(0, near, prior=prior, args=(0.5, 0.05), **BUDGET)
    grid, step = np.linspace(0.1, 0.9, 2001, retstep=True)
    assert_evidence(result, special.logsumexp(exact.logpdf(grid) + near(grid, 0.5, 0.05), b=step))


@pytest.mark.parametrize("name", VAGUE)
def test_a_vague_prior_is_right_with_none(name):
    prior = VAGUE[name][0]
    result = rj.sample(0, lambda x: 0.0, prior=prior, progress=False)
    assert_evidence(result, 0)
    assert np.all((result.draws > prior.support()[0]) & (result.draws < prior.support()[1]))
    share = prior.cdf(1e-3)  # of 128,000 draws, a twentieth are effective
    assert (
        abs((result.draws < 1e-3).mean() - share)
        < LIMIT * (share * (1 - share) / 6400) ** 0.5 + 1e-3
    )


@pytest.mark.parametrize("is_scipys", [True, False])
def test_a_sparse_dirichlet(is_scipys):
    shares, counts = np.full(3, 0.2), np.array([3.0, 0, 1])
    prior = stats.dirichlet(shares) if is_scipys else from_numpyro("Dirichlet", shares)
    result = rj.sample(0, lambda x: jnp.log(x) @ counts, prior=prior, num_draws=64, progress=False)
    terms = special.gammaln([[*x, x.sum()] for x in (shares + counts, shares)]) @ [1, 1, 1, -1]
    assert_evidence(result, terms[0] - terms[1])


@pytest.mark.parametrize("width", [0.01, 1e-4])
def test_a_spike_between_the_tables_knots_is_kept(width):
    parts = [stats.Normal(mu=0, sigma=10), stats.Normal(mu=5, sigma=width)]
    with jax.enable_x64(True):
        prior = stats.Mixture(parts, weights=[0.99, 0.01])
        result = rj.sample(0, near, prior=prior, args=(5.0, 0.1), starts=[5.0], progress=False)
    heights = stats.norm.pdf(5, [0, 5], np.hypot([10, width], 0.1))
    assert_evidence(result, np.log(heights @ [0.99, 0.01] * 0.1 * (2 * np.pi) ** 0.5))


@pytest.mark.parametrize("seed", range(3))
def test_a_gap_in_a_prior_is_the_border_between_its_modes(seed):
    prior = stats.rv_histogram(([0.3, 0, 0.7], [0, 1, 1.4, 2.4]), density=False)()
    result = rj.sample(seed, lambda x: 0.0, prior=prior, **BUDGET)
    assert_evidence(result, 0)
    np.testing.assert_array_equal(result.mode, result.draws < 1.2)


def test_a_list_of_distributions_is_one_vector():
    prior = [stats.norm(), stats.gamma(0.001, scale=1000)]
    result = rj.sample(0, lambda x: near(x, 0.5, 0.05).sum(), prior=prior, **BUDGET)
    assert result.draws.shape == (128, 64, 2) and result.names == ["x[0]", "x[1]"]
    grid, step = np.linspace(0.1, 0.9, 2001, retstep=True)
    terms = [special.logsumexp(x.logpdf(grid) + near(grid, 0.5, 0.05), b=step) for x in prior]
    assert_evidence(result, sum(terms))


def test_a_cubes_angle_has_its_mean_round_the_circle():
    prior = rj.unit_cube(lambda u: 2 * np.pi * u, 1)
    result = rj.sample(0, lambda x: 8 * jnp.cos(x[0]), prior=prior, periodic=[True], **BUDGET)
    for mean in result.modes().means[0, 0], result.summary()["mean"][0]:
        assert np.cos(mean) > np.cos(LIMIT * result.summary()["mcse_mean"][0])


def test_what_is_too_large_is_refused_at_once(monkeypatch):
    with pytest.raises(ValueError, match="2,000 dimensions"):
        rj.sample(0, jnp.sum, prior=stats.norm(np.zeros(30_000)))
    with pytest.raises(ValueError, match="fewer chains"):
        rj.sample(0, jnp.sum, 0.0, num_chains=10**9, checkpoint="never made")
    with pytest.raises(ValueError, match="keep less aux"):
        options = {"has_aux": True, "num_draws": 1, "max_evaluations": 10**7}
        rj.sample(0, lambda x: (-(x**2), x * jnp.ones(20_000)), 0.0, **options)
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (10**9, 10**9))
    with pytest.raises(ValueError, match="must fit twice"):
        rj.sample(0, jnp.sum, 0.0, num_draws=10**6)


def test_a_black_box_keeps_64_bits_where_they_are_on_and_refuses_to_lose_them():
    box = rj.black_box(
        lambda x: (-((x - 1e9) ** 2) / 2, np.full(len(x), 2**40 + 1)), vectorized=True
    )
    options = {"has_aux": True, "effort": 0.1, "num_draws": 64, "progress": False}
    with jax.enable_x64(True):
        result = rj.sample(0, box, 1e9, bounds=(1e9 - 9, 1e9 + 9), **options)
        assert (np.asarray(result.aux) == 2**40 + 1).all()
    assert_evidence(result, np.log(2 * np.pi) / 2)
    with pytest.raises(ValueError, match="int32 cannot hold"):
        rj.sample(0, box, 1e9, **options)
