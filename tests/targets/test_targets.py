"""Each target's density, draws, CDF and exact answers agree with one another and with SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from benchmarks.posteriors import data_path
from raptor_jax import targets

EVENTS, TRIALS = [0, 2, 2, 9, 4, 0], [6, 11, 11, 9, 10, 0]
# Seeds 1 and 7 between them have skew and all four kinds of tail.
DRAWN = {
    "mixture": lambda: targets.gaussian_mixture(0.4, 4.0, 0.3),
    "two_scales": lambda: targets.two_scales(20),
    "forty_modes": targets.forty_modes,
    "banana": targets.banana,
    "shells": targets.shells,
    "funnel": targets.funnel,
    "many_gaussians": lambda: targets.many_gaussians(10),
    "random_1": lambda: targets.random_target(1),
    "random_7": lambda: targets.random_target(7),
}
EVERY = {
    **DRAWN,
    "needle": targets.needle,
    "loh": lambda: targets.loh(EVENTS, TRIALS),
    "many_wells": targets.many_wells,
    "many_students": targets.many_students,
}
NUM_DRAWS = 20_000


def assert_mean(values, expected):
    """Five standard errors: the few hundred comparisons here all pass with probability 0.999."""
    values = np.asarray(values, dtype=float)
    error = values.std(axis=0) / np.sqrt(len(values))
    assert np.all(np.abs(values.mean(axis=0) - expected) <= 5 * error + 1e-12)


@pytest.mark.parametrize("name", DRAWN)
def test_draws_match_the_answers_and_the_density(name):
    target = DRAWN[name]()

    @jax.jit
    def draws_and_scores(key):
        draws = target.draw(key, NUM_DRAWS)
        return draws, jax.vmap(jax.grad(target.logdensity_fn))(draws)

    draws, scores = map(np.asarray, draws_and_scores(jax.random.key(0)))
    # Stein's identity ties the draws to the density.
    assert_mean(scores * (draws - target.mean), -1)
    # The funnel's other coordinates have a kurtosis of 24,000, too much for a standard error.
    kept = slice(1) if name == "funnel" else slice(None)
    assert_mean(draws[:, kept], target.mean[kept])
    assert_mean((draws - target.mean)[:, kept] ** 2, target.deviation[kept] ** 2)
    labels = target.mode_of(draws.reshape(4, -1, target.dimension))
    assert labels.shape == (4, NUM_DRAWS // 4)
    assert_mean(np.eye(len(target.mode_weights))[labels.ravel()], target.mode_weights)
    if target.bounds is not None:
        outside = np.any((draws < target.bounds[0]) | (draws > target.bounds[1]), axis=1)
        assert outside.sum() <= stats.poisson(1e-4 * NUM_DRAWS).isf(1e-4)
    if target.cdf is not None:
        points = np.quantile(draws, [0.7, 0.9, 0.99], axis=0)
        shares, exact = (draws[:, None] <= points).all(-1).mean(0), jax.jit(target.cdf)(points)
        assert (abs(shares - exact) <= 5 * np.sqrt(exact * (1 - exact) / NUM_DRAWS)).all()


@pytest.mark.parametrize("name", DRAWN)
def test_a_seed_draws_as_its_key_does(name):
    draw = DRAWN[name]().draw
    np.testing.assert_array_equal(
        *(jax.jit(draw, static_argnums=1)(x, 2) for x in (3, jax.random.key(3)))
    )


@pytest.mark.parametrize("name", EVERY)
def test_construction_runs_no_jax_and_the_dtype_follows_the_position(name):
    built = []
    assert not jax.make_jaxpr(lambda: built.append(EVERY[name]()))().eqns
    (target,) = built
    with jax.enable_x64(True), jax.numpy_dtype_promotion("strict"):
        for dtype in (np.float32, np.float64):
            position = jax.ShapeDtypeStruct((target.dimension,), dtype)
            value = jax.eval_shape(target.logdensity_fn, position)
            assert (value.shape, value.dtype) == ((), dtype)


def planar_random_target():
    candidates = map(targets.random_target, range(100))
    return next(t for t in candidates if t.dimension == 2 and len(t.mode_weights) >= 4)


@pytest.mark.parametrize(
    "build",
    [
        lambda: targets.two_scales(2),
        lambda: targets.banana(2, curvature=-0.02),
        lambda: targets.shells(2),
        targets.forty_modes,
        planar_random_target,
        lambda: targets.log_gamma(2),
        lambda: targets.rosenbrock(2),
        lambda: targets.many_wells(2),
    ],
)
def test_planar_answers_match_a_grid_over_the_box(build):
    target = build()
    lower, upper = target.bounds
    centres = (np.arange(700) + 0.5) / 700
    grid = lower + (upper - lower) * np.stack(np.meshgrid(centres, centres), -1).reshape(-1, 2)
    masses = np.exp(np.asarray(jax.jit(jax.vmap(target.logdensity_fn))(grid), dtype=float))
    evidence = masses.mean() * np.prod(upper - lower)
    masses /= masses.sum()
    assert np.log(evidence) == pytest.approx(target.log_evidence, abs=3e-4)
    assert np.all(np.abs(masses @ grid - target.mean) < 3e-4 * target.deviation)
    np.testing.assert_allclose(
        np.bincount(target.mode_of(grid), masses), target.mode_weights, atol=3e-4
    )


def test_the_students_answers_match_draws_that_are_cut_off_at_the_box():
    target, rng = targets.many_students(50), np.random.default_rng(1)
    centres, labels = (
        np.random.default_rng(0).uniform(-10, 10, (10, 50)),
        rng.integers(10, size=10**5),
    )
    draws = centres[labels] + rng.standard_t(2, (len(labels), 50))
    is_inside = (abs(draws) < 100).all(1)
    assert_mean(is_inside, np.exp(target.log_evidence))
    assert_mean(draws[is_inside], target.mean)
    assert_mean(((draws[is_inside] - target.mean) ** 2).sum(1), (target.deviation**2).sum())
    np.testing.assert_array_equal(target.mode_of(draws[:1000]), labels[:1000])
    expected = special.logsumexp(stats.t(2).logpdf(draws[0] - centres).sum(1)) - np.log(10)
    assert float(target.logdensity_fn(draws[0])) == pytest.approx(expected, rel=1e-5)


def test_funnel_is_normalised():
    x = np.linspace(-1, 2, 10)
    expected = stats.norm(0, 3).logpdf(x[0]) + stats.norm(0, np.exp(x[0] / 2)).logpdf(x[1:]).sum()
    assert float(jax.jit(targets.funnel().logdensity_fn)(x)) == pytest.approx(expected, rel=1e-5)


def test_known_figures():
    banana, shells = targets.banana(), targets.shells()
    np.testing.assert_allclose(np.array(banana.bounds)[:, :3], [[-60, -360, -10], [60, 20, 10]])
    np.testing.assert_allclose(shells.deviation[:2], [3.615, 0.9044], rtol=1e-4)
    assert targets.egg_box().log_evidence == pytest.approx(242.751, abs=1e-3)  # MultiNest's grid
    assert targets.gaussian_mixture(0.0, 4.0).mode_weights.tolist() == [1.0]


def test_generator_is_seeded_and_covers_its_ranges():
    generated = [targets.random_target(seed) for seed in range(200)]
    assert {len(t.mode_weights) for t in generated} == {1, 2, 3, 4, 5, 6}
    assert {t.dimension for t in generated} <= set(range(2, 31))
    assert min(t.mode_weights.min() for t in generated) == pytest.approx(0.01)
    np.testing.assert_array_equal(targets.random_target(3).bounds, generated[3].bounds)


def scipy_loh(eta, pi1, pi2, gamma):
    omega = special.expit(gamma) / 2
    binomial = stats.binom.pmf(EVENTS, TRIALS, pi1)
    spread = stats.betabinom.pmf(EVENTS, TRIALS, pi2 / omega, (1 - pi2) / omega)
    return np.log(eta * binomial + (1 - eta) * spread).sum(axis=-1) - np.log(60)


def test_loh_density_in_float32():
    evaluate = jax.jit(jax.value_and_grad(targets.loh(EVENTS, TRIALS).logdensity_fn))
    for position in [(0.8, 0.2, 0.6, 12.0), (0.1, 0.9, 0.3, -4.0)]:
        assert evaluate(np.array(position))[0] == pytest.approx(scipy_loh(*position), abs=1e-4)
    # At the lowest gamma the beta-binomial is a binomial.
    limit = stats.binom.logpmf(EVENTS, TRIALS, 0.3).sum() - np.log(60)
    assert evaluate(np.array([0.5, 0.3, 0.3, -30]))[0] == pytest.approx(limit, abs=1e-4)
    for corner in ([0.0, 0, 0, -30], [1.0, 1, 1, 30]):
        assert not np.isnan(evaluate(np.array(corner))[0])
    for outside in ([1.1, 0.5, 0.5, 0], [0.5, -0.1, 0.5, 0], [0.5, 0.5, 0.5, 31]):
        assert evaluate(np.array(outside))[0] == -np.inf


def test_loh_quadrature_matches_prior_sampling():
    target = targets.loh(EVENTS, TRIALS)
    prior = np.random.default_rng(0).uniform(*target.bounds, (200_000, 4))
    logdensity = np.asarray(jax.jit(jax.vmap(target.logdensity_fn))(prior))
    ratios = 60 * np.exp(logdensity - target.log_evidence)[:, None]
    assert_mean(ratios, 1)
    assert_mean(ratios * prior, target.mean)
    assert_mean(ratios * (prior - target.mean) ** 2, target.deviation**2)
    assert_mean(ratios * np.eye(2)[target.mode_of(prior)], target.mode_weights)


def test_loh_quadrature_on_the_real_counts():
    try:
        target = targets.loh(*np.loadtxt(data_path("loh.dat")).T)
    except FileNotFoundError as error:
        pytest.skip(str(error))
    assert target.log_evidence == pytest.approx(-94.5058, abs=1e-4)
    assert target.mode_weights[1] == pytest.approx(0.02918, abs=1e-5)
    np.testing.assert_allclose(target.mode_means[:, 1], [0.22901, 0.82513], atol=1e-5)
    np.testing.assert_allclose(target.mean[3], 12.885, atol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: targets.banana(1), "at least 2, but got 1"),
        (lambda: targets.two_scales(2.5), "whole number"),
        (lambda: targets.gaussian_mixture(weight=1.0), "0 < weight < 1"),
        (lambda: targets.many_wells(5), "must be even"),
        (lambda: targets.random_target(-1), "seed"),
        (lambda: targets.loh([1, 2], [3]), r"shapes \(2,\) and \(1,\)"),
        (lambda: targets.loh([1, 5], [3, 4]), "index 1 has 5 events in 4 trials"),
        (lambda: targets.loh([0.5], [3]), "whole numbers"),
        (lambda: targets.banana().logdensity_fn(jnp.zeros(3)), "expects 5 coordinates"),
        (lambda: targets.banana().logdensity_fn(jnp.zeros((2, 5))), "jax.vmap"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
