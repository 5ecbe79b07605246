"""`prior`: tables of SciPy's densities, each kind of leaf, the unit cube, and the refusals."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from monte_carlo import LIMIT, assert_mean
from quick_compilation import quick_compilation  # noqa: F401
from scipy import special, stats

import raptor_jax as rj
from raptor_jax.space.priors.families import Reading, read_leaf

pytestmark = pytest.mark.slow

dist = pytest.importorskip("numpyro.distributions")
BUDGET = {"max_evaluations": 6000, "progress": False}
CHAINS = {"num_draws": 200, "progress": False}


@pytest.fixture(autouse=True)
def _as_numpyro_needs():
    with jax.numpy_rank_promotion("allow"):
        yield


def assert_evidence(result, exact):
    value, error = result.log_evidence()
    assert abs(value - exact) < LIMIT * error < 0.1 and result.warnings == []


@pytest.mark.parametrize(
    "family",
    [
        *(stats.norm(1e3, 1e-1), stats.cauchy(), stats.gamma(0.3), stats.beta(0.5, 2)),
        *(stats.loguniform(1e-8, 1e4), stats.weibull_max(2), stats.truncnorm(-1, np.inf)),
        stats.Normal(mu=2, sigma=3),
    ],
)
def test_a_table_matches_its_density_far_into_the_tails(family):
    table = read_leaf(
        "x", family, np.array(-np.inf), np.array(np.inf), Reading(np.float64, False)
    ).density.table
    quantile = getattr(family, "ppf", None) or family.icdf
    points = quantile(special.ndtr(np.linspace(-5, 5, 41)))
    if np.isinf(family.support()).all():
        points = np.append(points, points[20] + 50 * (points[-1] - points[20]))
    for dtype, tolerance in (np.float64, 2e-5), (np.float32, 2e-3):
        x = points.astype(dtype)
        x = x[(x > family.support()[0]) & (x < np.asarray(family.support()[1], dtype))]
        with jax.enable_x64(dtype == np.float64):
            found = jax.jit(jax.vmap(jax.tree.map(np.copy, table).logdensity))(x)
        np.testing.assert_allclose(found, family.logpdf(x.astype(float)), tolerance / 10, tolerance)


def conjugate(p, xp=np):
    """A normal, a Poisson and a multinomial observation. The first is 9 deviations out."""
    normal = -((p["level"] - xp.array([12.0, 0.0])) ** 2).sum() / 2 - np.log(2 * np.pi)
    return normal + 4 * xp.log(p["rate"]) - p["rate"] - np.log(24) + 2 * xp.log(p["shares"][0])


@pytest.mark.parametrize("is_boxed", [False, True])
def test_a_pytree_of_both_libraries_gives_the_marginal_likelihood(is_boxed, tmp_path):
    prior = {
        "level": stats.norm(np.zeros(2), 1),
        "rate": dist.Gamma(2, 1),
        "shares": dist.Dirichlet(jnp.ones(3)),
    }
    function = rj.black_box(conjugate) if is_boxed else lambda p: conjugate(p, jnp)
    options = BUDGET | {"max_evaluations": 12_000} if is_boxed else CHAINS
    result = rj.sample(0, function, prior=prior, checkpoint=tmp_path, **options)
    normal = stats.norm.logpdf([12, 0], 0, 2**0.5).sum()
    assert_evidence(result, normal + stats.nbinom.logpmf(4, 2, 0.5) + np.log(1 / 6))
    for name, mean in ("level", [6, 0]), ("rate", 3), ("shares", [0.6, 0.2, 0.2]):
        assert_mean(result.draws[name], np.array(mean))
    first = jax.tree.map(lambda leaf: np.asarray(leaf[0, 0]), result.draws)
    assert result.logdensity[0, 0] == pytest.approx(conjugate(first), abs=1e-3)
    assert result.aux is None
    chex.assert_trees_all_equal(rj.load(tmp_path).draws, result.draws)


def test_correlated_periodic_and_very_wide_priors_with_an_aux():
    def likelihood(p):
        pair, angle, size = p
        return np.cos(angle) - np.log(size / 1e-6) ** 2 / 2, {"sum": pair.sum()}

    pair = stats.multivariate_normal([1, 2], [[1, 0.9], [0.9, 1]])
    prior = pair, stats.vonmises(2), stats.loguniform(1e-10, 1e10)
    where = {"bounds": ((None, -np.pi, None), (None, np.pi, None)), "periodic": (0, 1, 0)}
    options = BUDGET | {"max_evaluations": 12_000, "has_aux": True}
    result = rj.sample(0, rj.black_box(likelihood), prior=prior, **where, **options)
    exact = special.i0(3) / special.i0(2) * np.sqrt(2 * np.pi) / np.log(1e20)
    assert_evidence(result, np.log(exact))
    assert_mean((result.aux["sum"] - 3) ** 2, 3.8)


@pytest.mark.parametrize(
    ("prior", "where", "mean"),
    [
        (
            dist.TransformedDistribution(dist.Uniform(), dist.transforms.ExpTransform()),
            {},
            np.e - 1,
        ),
        (stats.vonmises(0, loc=1), {"bounds": (0, 2 * np.pi), "periodic": True}, np.pi),
    ],
)
def test_a_support_that_the_library_misstates(prior, where, mean):
    result = rj.sample(0, lambda x: jnp.log(x), prior=prior, **where, **BUDGET)
    assert_evidence(result, np.log(mean))


def far_modes(x, far=5.5):
    """Under N(0, 1), the second has three times the first's mass, near enough."""
    terms = -((x[0] - jnp.array([1, far])) ** 2) / 0.0008 + jnp.array([0, far**2 / 2 + 0.6])
    return jax.nn.logsumexp(terms)


@pytest.mark.parametrize(
    ("ndtri", "options"), [(special.ndtri, BUDGET), (jax.scipy.special.ndtri, CHAINS)]
)
def test_a_unit_cube_keeps_a_far_mode_in_float32(ndtri, options):
    prior = rj.unit_cube(lambda u: (ndtri(u[0]), 2 * u[1]), 2)
    result = rj.sample(0, far_modes, prior=prior, **options)
    masses = stats.norm.pdf([5.5, 1], 0, np.hypot(1, 0.02)) * np.exp([5.5**2 / 2 + 0.6, 0])
    assert_evidence(result, np.log(masses.sum() * 0.02 * np.sqrt(2 * np.pi)))
    modes = result.modes()
    assert np.all(abs(modes.weights - masses / masses.sum()) < LIMIT * modes.errors)
    assert result.draws.dtype == np.float32
    assert_mean(result.draws[..., 1], 1)


def test_a_warning_says_where_the_precision_runs_out():
    prior = rj.unit_cube(special.ndtri, 1)
    with pytest.warns(rj.SamplingWarning, match=r"precision of x\[0\] runs out"):
        rj.sample(0, lambda x: far_modes(x, 9.0), prior=prior, **BUDGET)
    with pytest.warns(rj.SamplingWarning, match=r"precision of x\[0\] runs out"):
        rj.sample(0, lambda u: far_modes(jax.scipy.special.ndtri(u)), bounds=([0], [1]), **CHAINS)


def test_a_start_is_found_on_the_cube_and_a_transform_may_name_its_outputs():
    def likelihood(p):
        return np.logaddexp(0, 12 - ((p["a"] - 0.7) ** 2 + (p["b"] - 3) ** 2) / 2e-6)

    prior = rj.unit_cube(lambda u: {"a": u[0], "b": 10 * u[1]}, 2)
    starts = {"a": np.array([0.7]), "b": np.array([3.0])}
    result = rj.sample(0, rj.black_box(likelihood), prior=prior, starts=starts, **BUDGET)
    assert_evidence(result, np.log(1 + np.exp(12) * 2e-6 * np.pi / 10))


class Flat(stats.rv_continuous):
    def _pdf(self, x):
        return np.ones_like(x)


@pytest.mark.parametrize(
    ("prior", "options", "message"),
    [
        ({"n": stats.poisson(3, loc=0.5)}, {}, "that of n has values that are not whole"),
        ({"n": dist.Multinomial(3, np.ones(2) / 2)}, {}, "that of n"),
        (stats.multinomial(3, [0.5, 0.5]), {}, "that of x is"),
        (dist.ImproperUniform(dist.constraints.real, (), ()), {}, "ImproperUniform"),
        (dist.Normal().mask(False).expand([2]), {}, "Masked"),
        (Flat(a=0, b=5)(), {}, "integrates to 5"),
        (stats.vonmises(1), {}, "span one period"),
        (stats.norm(0, -1), {}, "Check its parameters"),
        ({"s": stats.norm()}, {"bounds": ({"s": 0}, None)}, "cut off 0.5 of the mass of s"),
        (dist.Uniform(0, 1), {"bounds": (2, 3)}, "cut off 1 of"),
        (stats.expon(), {"position": -1.0}, "within the bounds"),
        (stats.norm(), {"position": np.zeros(2)}, "like a draw from the prior"),
        ({"a": 1.0}, {}, "leave any fixed parameter out"),
        (special.ndtri, {}, "Wrap a transform"),
        (rj.unit_cube(lambda u: None, 2), {}, "Return the position"),
        (rj.unit_cube(np.sqrt, 2), {"bounds": (0, 1)}, "brings its own bounds"),
    ],
)
def test_refusals(prior, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rj.sample(0, lambda _: 0.0, prior=prior, **options)
