"""Runs that must warn, and calls that must be refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from monte_carlo import assert_moments
from quick_compilation import quick_compilation  # noqa: F401
from scipy import stats

import raptor_jax as rj

pytestmark = pytest.mark.slow

CASES = {
    "nan": lambda a, b: jnp.where(a > 2, jnp.nan, -(a**2 + b**2) / 2),
    "flat": lambda a, b: -(a**2) / 2 + 0 * b,
    "ridge": lambda a, b: -((a - b) ** 2) / 2,
    "one_sided": lambda a, b: -(a**2) / 2 - jax.nn.softplus(-b),
    "offset": lambda a, b: -(a**2 + b**2) / 2 - 1e8,
    "spike": lambda a, b: jnp.where((a == 1) & (b == 1), 0.0, -jnp.inf),
    "narrow": lambda a, b: -(((a - 1) / 0.01) ** 2 + b**2) / 2,
    "pole": lambda a, b: -(a**2) / 2 - 0.9 * jnp.log(2 - b) + b,
    "healthy": lambda a, b: -(a**2 + b**2) / 2,
    "five_modes": lambda a, b: jax.nn.logsumexp(-(((a - 9 * jnp.arange(5)) ** 2 + b**2) / 2)),
    "curl": lambda a, b: -(a**2 + ((b - a**2) / 0.01) ** 2) / 2,
    # Two rings so thin that a jump hardly ever lands on one.
    "rings": lambda a, b: -(((jnp.hypot(abs(a) - 9, b) - 1) / 1e-4) ** 2) / 2,
}


def density(position, case):
    return jax.lax.switch(case, list(CASES.values()), position["a"], position["b"])


def warned(case, seed=0, **options):
    options = {
        "num_draws": 200,
        "progress": False,
        "args": (np.int32(list(CASES).index(case)),),
    } | options
    with pytest.warns(rj.SamplingWarning) as issued:
        result = rj.sample(seed, density, {"a": 1.0, "b": 1.0}, **options)
    assert [str(warning.message) for warning in issued] == result.warnings
    assert {warning.filename for warning in issued} == {__file__}
    return result, " ".join(result.warnings)


def test_nan_is_outside_the_support_and_is_reported_once():
    result, text = warned("nan")
    assert len(result.warnings) == 1
    assert int(text.split("NaN at ")[1].split()[0].replace(",", "")) > 100
    assert float(text.split("a = ")[1].split(",")[0]) > 2
    exact = stats.truncnorm(-np.inf, 2)
    assert_moments(result.draws["a"], exact.mean(), exact.std())


@pytest.mark.parametrize(("case", "names"), [("flat", "b"), ("one_sided", "b"), ("ridge", "a, b")])
def test_an_improper_density_is_named(case, names):
    assert f"along {names}, so it may be improper" in warned(case)[1]


def test_lost_precision_points_to_x64():
    assert "jax_enable_x64" in warned("offset")[1]


def test_precision_lost_to_a_distant_bound_or_at_a_pole_is_named():
    assert "too coarse for the spread of a." in warned("narrow", bounds=({"a": -1e4}, None))[1]
    assert "Draws at a bound: b (" in warned("pole", bounds=(None, {"b": 2}))[1]


def test_frozen_chains_have_no_effective_size():
    result, text = warned("spike")
    assert "128 of 128 chains are frozen: they never moved in a, b" in text
    assert np.isnan(result.summary()["ess_bulk"]).all()


def test_a_short_run_has_a_low_effective_size():
    assert "effective sample size is below 200 for" in warned("healthy", num_draws=1)[1]


def test_chains_that_never_cross_are_not_trusted_for_weights():
    # Every run must warn. Whether the two components sit on different arcs is chance.
    results = [warned("rings", seed, num_components=2)[0] for seed in range(8)]
    assert all(result.log_evidence().error == np.inf for result in results)
    sentence = "the weights reflect where the chains started"
    stranded = [x.warnings for x in results if sentence in " ".join(x.warnings)]
    assert stranded and all(sentence in warnings[0] for warnings in stranded)


def test_mass_that_the_mixture_cannot_cover_is_reported():
    # Every run must warn. Whether chains reach the uncovered mass, and so can name it, is chance.
    texts = [warned("curl", seed, num_components=2)[1] for seed in range(8)]
    assert sum("mixture does not cover the target" in text for text in texts) > len(texts) / 2


def test_modes_beyond_the_components_are_counted():
    assert "estimated 60.0% of the mass was left out" in warned("five_modes", num_components=2)[1]


def normal(x):
    return -sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(x)) / 2


ZEROS = np.zeros(2)
REFUSALS = [
    ({"position": None}, "position, finite bounds, starts or a prior"),
    ({"position": None, "bounds": (0, np.inf)}, "infinite for x"),
    ({"starts": np.zeros((4, 3))}, r"starts must be like position.*\(4, 3\)"),
    ({"starts": np.zeros((0, 2))}, "length 1 or more"),
    ({"bounds": (np.zeros(3), 1)}, r"bounds\[0\] must be shaped like a position"),
    ({"position": {"a": 0.0}, "bounds": ({"b": 0}, None)}, r"bounds\[0\].*'b'"),
    ({"bounds": [(0, 1)] * 3}, "pair"),
    ({"bounds": [(-1, 1), (0, 10)]}, r"SciPy.*\(\[-1, 0\], \[1, 10\]\)"),
    ({"logdensity_fn": lambda x: x[x > 0].sum()}, "wrap it"),
    ({"bounds": ([-1, 0], [1, 0])}, r"lower < upper.*x\[1\]"),
    ({"bounds": (np.nan, 1)}, "no NaN"),
    ({"bounds": (1, 2)}, r"position must be finite and within.*x\[0\] is 0"),
    ({"position": [0, np.nan]}, r"x\[1\] is nan"),
    ({"starts": [[0, 0], [np.nan, 0]]}, "in row 1"),
    ({"periodic": [False, True], "bounds": (-1, np.inf)}, r"periodic.*finite bounds.*x\[1\]"),
    ({"periodic": np.nan, "bounds": (-1, 1)}, "booleans"),
    ({"logdensity_fn": lambda x: -x}, "real scalar"),
    ({"logdensity_fn": lambda x: None}, "returned None"),
    ({"logdensity_fn": lambda x: (0.0, x)}, "has_aux=True"),
    ({"has_aux": True}, "must return a pair"),
    ({"logdensity_fn": lambda x: jnp.inf}, r"\+inf at x\[0\]"),
    ({"logdensity_fn": lambda x: -jnp.inf}, "finite somewhere"),
    ({"logdensity_fn": lambda x: jnp.nan}, "it is nan"),
    ({"logdensity_fn": stats.multivariate_normal(ZEROS).logpdf}, "black_box"),
    ({"logdensity_fn": lambda x: 0.0 if x[0] > 0 else 1.0}, "black_box"),
    ({"args": ZEROS}, r"args=\(data,\)"),
    ({"num_chains": 0}, "num_chains.*got 0"),
    ({"num_draws": -5}, "num_draws.*got -5"),
    ({"thin": 1.5}, "thin.*got 1.5"),
    ({"effort": 0}, "effort"),
    ({"num_components": 1025}, "1,024"),
    ({"position": np.zeros(2001)}, "2,000"),
    ({"num_draws": 10**11}, "GB.*thin.*checkpoint"),
    ({"mesh": 2}, "Mesh"),
    ({"checkpoint": True}, "path of a folder"),
]


@pytest.mark.parametrize(("options", "message"), REFUSALS, ids=[row[1] for row in REFUSALS])
def test_bad_arguments_are_refused_by_name(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rj.sample(**{"key": 0, "logdensity_fn": normal, "position": ZEROS} | options)


def test_tracing_cannot_use_a_checkpoint(tmp_path):
    with pytest.raises(ValueError, match="cannot use checkpoint"):
        jax.jit(lambda: rj.sample(0, normal, ZEROS, checkpoint=tmp_path).draws)()
