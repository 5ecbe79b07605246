"""A NumPyro model's data: when it changes, when some is missing, and on its way to ArviZ."""

import pickle

import jax
import numpy as np
import pytest
from monte_carlo import LIMIT, assert_moments
from quick_compilation import quick_compilation  # noqa: F401
from scipy import stats

from raptor_jax.base import checks
from raptor_jax.result.arviz import as_arviz

numpyro = pytest.importorskip("numpyro")

from numpyro import distributions as dist  # noqa: E402
from numpyro.infer import MCMC  # noqa: E402
from numpyro.infer.reparam import LocScaleReparam  # noqa: E402

from raptor_jax.interop.numpyro import RAPTOR, sample_model  # noqa: E402
from raptor_jax.interop.numpyro.model import Model  # noqa: E402
from raptor_jax.interop.numpyro.observations import describe  # noqa: E402
from raptor_jax.interop.numpyro.prior import survey_prior  # noqa: E402
from raptor_jax.interop.numpyro.targets import target_for  # noqa: E402

pytestmark = pytest.mark.slow

OPTIONS = {"num_chains": 32, "num_draws": 200, "effort": 0.25, "progress": False}
CHAINS = {"num_chains": 32, "chain_method": "vectorized", "progress_bar": False}
KEY, CENTRE = np.zeros(2, np.uint32), np.zeros(1)


@pytest.fixture(scope="module", autouse=True)
def numpyro_promotes_ranks():
    with jax.numpy_rank_promotion("allow"):
        yield


def test_sample_model_follows_a_global_and_a_distributions_parameter(tmp_path):
    prior = dist.Normal(0.0, 1.0)

    @numpyro.handlers.reparam(config={"x": LocScaleReparam(0)})
    def model():
        numpyro.sample("x", dist.Normal(CENTRE[0], 1.0))
        numpyro.sample("y", prior)

    for centre in 0.0, 5.0:
        CENTRE[0], prior.loc = centre, -centre
        result = sample_model(0, model, checkpoint=None if centre else tmp_path, **OPTIONS)
        assert_moments(result.aux["x"], centre, 1)
        assert_moments(result.draws["y"], -centre, 1)
    with pytest.raises(ValueError, match="other data"):
        sample_model(0, model, checkpoint=tmp_path, **OPTIONS)
    # Here only a deterministic site changes, and the density does not.
    prior.loc = 0.0
    with pytest.raises(ValueError, match="other data"):
        sample_model(0, model, checkpoint=tmp_path, **OPTIONS)


def test_one_mcmc_follows_its_data_with_or_without_a_new_warm_up():
    def model(data):
        x = numpyro.sample("x", dist.Normal(data[0] + CENTRE[0], 1.0))
        numpyro.deterministic("offset", x - CENTRE[0])

    data, mcmc = (
        np.zeros(1),
        MCMC(RAPTOR(model, effort=0.25), num_warmup=0, num_samples=200, **CHAINS),
    )
    for data[0], CENTRE[0], is_resumed in (0, 0, False), (2, 3, False), (2, 3.5, True):
        mcmc.post_warmup_state = mcmc.last_state if is_resumed else None
        mcmc.run(jax.random.key(0), data)
        sites = jax.tree.map(lambda x: x[:, 20:], mcmc.get_samples(group_by_chain=True))
        assert_moments(sites["x"], data[0] + CENTRE[0], 1)
        assert_moments(sites["offset"], data[0], 1)
    assert pickle.loads(pickle.dumps(mcmc.last_state)).z["x"].shape == (32,)


READINGS = np.where(np.arange(300) % 150, np.linspace(-1, 3, 300), np.nan)
IS_SEEN = np.isfinite(READINGS)
PRECISION = 1 + IS_SEEN.sum()
MEAN = np.nansum(READINGS) / PRECISION


def incomplete(readings, is_seen):
    mean = numpyro.sample("mean", dist.Normal())
    with numpyro.plate("day", len(readings)):
        numpyro.sample("y", dist.LogNormal(mean), obs=jax.numpy.exp(readings), obs_mask=is_seen)


def assert_imputed(sites):
    assert_moments(sites["mean"], MEAN, PRECISION**-0.5)
    logs = np.log(np.asarray(sites["y"]))
    assert_moments(logs[..., ~IS_SEEN], MEAN, (1 + 1 / PRECISION) ** 0.5)
    np.testing.assert_allclose(logs[3, 5, IS_SEEN], READINGS[IS_SEEN], atol=1e-5)
    np.testing.assert_array_equal(sites["y_unobserved"], sites["y"])


@pytest.fixture(scope="module")
def imputed():
    return sample_model(0, incomplete, READINGS, IS_SEEN, **OPTIONS)


def test_obs_mask_imputes_the_missing_values_and_samples_no_others(imputed):
    assert_imputed(imputed.draws | imputed.aux)
    assert (imputed.mixture.means.shape[1], imputed.warnings) == (3, [])
    seen = READINGS[IS_SEEN]
    exact = stats.multivariate_normal(cov=np.eye(len(seen)) + 1).logpdf(seen) - seen.sum()
    assert abs(imputed.log_evidence().value - exact) < LIMIT * imputed.log_evidence().error


def test_the_kernel_imputes_too_and_keeps_to_its_mask():
    mcmc = MCMC(RAPTOR(incomplete, effort=0.25), num_warmup=0, num_samples=200, **CHAINS)
    mcmc.run(jax.random.key(0), READINGS, IS_SEEN)
    assert_imputed(mcmc.get_samples(group_by_chain=True))
    mcmc.post_warmup_state = mcmc.last_state
    with pytest.raises((ValueError, RuntimeError), match="Call warmup again"):
        mcmc.run(jax.random.key(0), READINGS[::-1].copy(), IS_SEEN[::-1].copy())
        jax.block_until_ready(mcmc.get_samples())


def padded(is_real):
    with numpyro.plate("slots", 3), numpyro.handlers.mask(mask=is_real):
        numpyro.sample("unused", dist.Dirichlet(np.ones(3)))
    guess = numpyro.sample("guess", dist.Normal().mask(False))
    numpyro.sample("later", dist.Normal(2.0), obs=guess)
    numpyro.sample("flat", dist.Uniform().mask(False))


def test_a_masked_entry_is_a_gap_only_if_nothing_depends_on_it():
    is_real = np.array([True, False, True])
    gaps = survey_prior(Model(padded, (is_real,), {}), KEY).gaps
    assert {name: list(kept) for name, kept in gaps.indices.items()} == {"unused": [0, 1, 4, 5]}


def test_a_traced_mask_gives_its_gaps_a_proper_density():
    @jax.jit
    def logdensity(is_seen, point):
        model = Model(incomplete, (np.zeros(2), is_seen), {})
        density = target_for(model, survey_prior(model, KEY), []).density
        return density.template(density.operands, point)[0]

    exact = stats.norm.logpdf([0.5, 0 - 0.5, 1.5, 2 - 0.5]).sum()
    point = np.array([0.5, 1.5, 2], np.float32)
    assert logdensity(np.array([True, False]), point) == pytest.approx(exact)


SCORES = np.random.default_rng(0).normal([[-1], [1]], size=(2, 15))


def schools(scores, spread):
    with numpyro.plate("school", 2, dim=-2):
        level = numpyro.sample("level", dist.Normal(0, spread))
        numpyro.deterministic("doubled", 2 * level)
        with numpyro.plate("draw", 15):
            numpyro.sample("scores", dist.Normal(level), obs=scores)


@pytest.fixture(scope="module")
def fitted():
    scores = SCORES.copy()
    result = sample_model(0, schools, scores, 1.0, **OPTIONS)
    scores[:] = 0
    return result


def test_arviz_gets_the_plates_the_data_and_the_terms_as_they_were_sampled(fitted):
    pytest.importorskip("arviz")
    run = fitted.to_arviz()
    assert (
        run.posterior["level"].dims[:3]
        == run.posterior["doubled"].dims[:3]
        == ("chain", "draw", "school")
    )
    assert (
        run.log_likelihood["scores"].dims[2:]
        == run.observed_data["scores"].dims
        == ("school", "draw_")
    )
    np.testing.assert_allclose(run.observed_data["scores"], SCORES, rtol=1e-6)
    exact = stats.norm.logpdf(SCORES, fitted.draws["level"])
    part = run.log_likelihood["scores"].isel(chain=3, draw=[7, 2], draw_=slice(None, None, -2))
    np.testing.assert_allclose(part, exact[3, [7, 2], :, ::-2], rtol=1e-5)
    np.testing.assert_allclose(
        pickle.loads(pickle.dumps(run)).log_likelihood["scores"], exact, rtol=1e-5
    )


def test_loo_matches_the_closed_form_and_compare_prefers_the_true_model(fitted):
    arviz = pytest.importorskip("arviz")
    others = (SCORES.sum(1, keepdims=True) - SCORES) / 15
    exact = stats.norm.logpdf(SCORES, others, (1 + 1 / 15) ** 0.5).sum()
    loo = arviz.loo(fitted.to_arviz())
    # The sum's error is about sqrt(parameters / draws), at most 0.03.
    assert abs((loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) - exact) < LIMIT * 0.03
    pooled = sample_model(1, schools, SCORES, 0.01, **OPTIONS)
    assert list(arviz.compare({"pooled": pooled.to_arviz(), "own": fitted.to_arviz()}).index) == [
        "own",
        "pooled",
    ]


def test_masked_terms_are_left_out(imputed):
    pytest.importorskip("arviz")
    terms = imputed.to_arviz().log_likelihood["y_observed"][0, 0]
    seen = READINGS[IS_SEEN]
    np.testing.assert_allclose(
        terms, stats.norm.logpdf(seen, imputed.draws["mean"][0, 0]) - seen, atol=1e-5
    )


def awkward():
    with numpyro.plate("row", 2):
        mode = numpyro.sample("mode", dist.Normal())
    with numpyro.plate("row", 3):
        with numpyro.handlers.mask(mask=np.array([True, False, True])):
            numpyro.sample("wide", dist.Normal(mode[0]), obs=1.0)
        with numpyro.handlers.mask(mask=mode[1] > 0):
            numpyro.sample("moving", dist.Normal(), obs=np.zeros(3))
    numpyro.sample("echo", dist.Normal(), obs=mode[1])
    numpyro.factor("censored", -(mode[0] ** 2))


def test_no_term_is_lost_and_no_draw_passes_for_data():
    pytest.importorskip("arviz")
    draws = {"mode": np.random.default_rng(0).normal(size=(4, 50, 2)).astype(np.float32)}
    model = describe(Model(awkward, (), {}), True, draws)
    run = as_arviz(list(draws.items()), None, {"mode": np.zeros((4, 50))}, {}, model, True)
    shapes = {name: terms.shape[2:] for name, terms in run.log_likelihood.data_vars.items()}
    assert shapes == {"wide": (2,), "moving": (3,), "echo": (), "censored": ()}
    assert set(run.observed_data.data_vars) == {"wide", "moving"}
    np.testing.assert_array_equal(
        run.log_likelihood["moving"][..., 0] < 0, draws["mode"][..., 1] > 0
    )


def test_terms_too_large_for_memory_are_read_in_parts(fitted, monkeypatch):
    pytest.importorskip("arviz")
    monkeypatch.setattr(checks, "available_bytes", lambda: 100_000)
    with pytest.warns(UserWarning, match="log_likelihood=True"):
        assert "log_likelihood" not in fitted.to_arviz()
    terms = fitted.to_arviz(log_likelihood=True).log_likelihood["scores"]
    assert terms.isel(draw=slice(5)).values.shape == (32, 5, 2, 15)
    with pytest.raises(MemoryError, match="fewer draws"):
        terms.load()


def test_a_copy_without_the_model_says_so(fitted):
    pytest.importorskip("arviz")
    for copy in pickle.loads(pickle.dumps(fitted)), jax.device_get(fitted):
        with pytest.warns(UserWarning, match="drop the model"):
            assert "school" in copy.to_arviz().posterior.dims
