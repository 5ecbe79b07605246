"""Properties that hold for any bounds, any pytree, and any shift and rescaling."""

import collections

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from monte_carlo import LIMIT, assert_moments
from quick_compilation import quick_compilation  # noqa: F401

import raptor_jax as rj
from raptor_jax.result import trees
from raptor_jax.space.bounds import Space
from raptor_jax.target.inputs import read_domain

pytestmark = pytest.mark.slow


@st.composite
def spaces(draw, dtype):
    """One coordinate of each kind: a box, a floor, a ceiling, free and periodic."""
    lower = np.array(draw(st.lists(st.floats(-100, 100), min_size=5, max_size=5)))
    upper = lower + 10 ** np.array(draw(st.lists(st.floats(-2, 4), min_size=5, max_size=5)))
    lower[[2, 3]], upper[[1, 3]] = -np.inf, np.inf
    return Space.of(lower.astype(dtype), upper.astype(dtype), np.arange(5) == 4)


@jax.jit
def log_determinant(space, free):
    return jnp.linalg.slogdet(jax.jacfwd(lambda u: space.constrain(u[:, None])[0][:, 0])(free))[1]


@given(spaces(np.float64), st.lists(st.floats(-8, 8), min_size=5, max_size=5))
def test_transforms_round_trip_with_the_right_jacobian(space, free):
    free = np.array(free)
    free[4] *= space.periods[4] / 17
    points, log_jacobian = space.constrain(free[:, None])
    np.testing.assert_allclose(space.unconstrain(points)[:, 0], free, atol=1e-7)
    with jax.enable_x64(True):
        np.testing.assert_allclose(log_jacobian[0], log_determinant(space, free), atol=1e-9)


@given(spaces(np.float32), st.lists(st.floats(width=32), min_size=5, max_size=5))
def test_any_point_maps_strictly_inside_the_bounds(space, free):
    points = np.asarray(jax.jit(Space.constrain)(space, np.float32(free)[:, None])[0][:, 0])
    assert np.all((space.lower < points) & (points < space.upper))


Pair = collections.namedtuple("Pair", "left right")
LEAVES = st.lists(st.integers(1, 3), max_size=2).map(lambda shape: np.zeros(shape, np.float32))
PYTREES = st.recursive(
    LEAVES,
    lambda children: st.one_of(
        st.lists(children, min_size=1, max_size=3),
        st.tuples(children, st.none()),
        st.builds(Pair, children, children),
        st.dictionaries(st.text("abc", min_size=1), children, min_size=1, max_size=3),
    ),
    max_leaves=5,
)


@given(PYTREES)
def test_any_pytree_flattens_in_ravel_order_and_is_stored_whole(tree):
    layout = read_domain(tree, (-1, 1), None, None).layout
    numbered = layout.unflatten(np.arange(layout.size, dtype=np.float32))
    chex.assert_trees_all_equal_shapes(numbered, tree)
    np.testing.assert_array_equal(ravel_pytree(numbered)[0], np.arange(layout.size))
    assert len(set(layout.names)) == layout.size
    assert trees.encode(trees.decode(trees.encode(tree))) == trees.encode(tree)


@settings(max_examples=2)
@given(PYTREES.filter(lambda tree: not isinstance(tree, np.ndarray)))
def test_any_pytree_comes_back_from_sample_in_its_structure(tree):
    def logdensity_fn(position):
        flat = ravel_pytree(position)[0]
        return -jnp.sum((flat - jnp.arange(len(flat))) ** 2) / 2

    draws = rj.sample(0, logdensity_fn, tree, num_draws=100, progress=False).draws
    assert jax.tree.structure(draws) == jax.tree.structure(tree)
    flat = jax.vmap(jax.vmap(lambda position: ravel_pytree(position)[0]))(draws)
    assert_moments(flat, np.arange(flat.shape[2]), 1)


def moved_modes(x, shift, scale):
    z = (x - shift) / scale
    return jnp.logaddexp(np.log(3) - jnp.sum((z + 4) ** 2) / 2, -jnp.sum((z - 4) ** 2) / 2)


@pytest.mark.filterwarnings("error::raptor_jax.SamplingWarning")
@settings(max_examples=12)
@given(*[st.lists(st.floats(-limit, limit), min_size=2, max_size=2) for limit in (100, 6)])
def test_results_follow_a_shift_and_rescaling_of_the_target(offset, log_scale):
    scale = 10 ** np.array(log_scale)
    shift = scale * offset
    bounds = shift - 15 * scale, shift + 15 * scale
    options = {"bounds": bounds, "args": (shift, scale), "num_draws": 100, "progress": False}
    result = rj.sample(0, moved_modes, **options)
    assert_moments(result.draws, shift - 2 * scale, 13**0.5 * scale)
    value, error = result.log_evidence()
    assert abs(value - np.log(8 * np.pi * scale.prod())) < LIMIT * error
