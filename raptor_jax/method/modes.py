"""The modes of p, as groups of q's components. Those only say where to look."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from raptor_jax.base.backend import Array, one_hot, softmax
from raptor_jax.method.climbing import climb
from raptor_jax.method.components import Components, log_terms
from raptor_jax.method.density import Density
from raptor_jax.method.laplace import Layer
from raptor_jax.method.loops import repeat
from raptor_jax.method.passes import groups_of
from raptor_jax.method.persistence import without_tips
from raptor_jax.method.pooling import Pool
from raptor_jax.method.resampling import systematic
from raptor_jax.method.votes import fit_votes

_SHARPNESSES = 1, 6, 12  # a soft fit quiets a component astride a valley; sharp ones place borders
_LEAST_CONTESTED = 1e-6  # where no point is in doubt, the climbs spread over them all
_CLIMB_STEPS = 24  # enough to leave a border far behind
_SILENCE = 20.0  # against a component astride a valley: it keeps only what no other is near


class Partition(NamedTuple):
    """A point is in the mode of the component with the highest term plus vote."""

    groups: Int[Array, " K"]
    """Each component's mode, named by one of its components."""
    votes: Float[Array, " K"]

    def has_modes(self, q: Components) -> Array:
        return ((self.groups != self.groups[q.weights.argmax()]) & (q.weights > 0)).any()


def find_modes(
    density: Density, layer: Layer, q: Components, pool: Pool
) -> tuple[Partition, Array]:
    """The partition, and the calls made."""
    terms, weights = log_terms(density, q, pool.points.y), jnp.exp(pool.log_weights)
    groups, is_astride, calls = groups_of(density, layer, q, pool, terms)
    size, count, scales = len(groups), 2 * density.sizes.climbs, q.shapes.conditional_deviations.T

    silence = -_SILENCE * is_astride.astype(weights.dtype)

    def move_borders(number: Array, carry: tuple[Partition, Array]) -> tuple[Partition, Array]:
        """To where climbs from contested points part ways. Each component follows its own climb."""
        (groups, votes), calls = carry
        claims = softmax(terms + votes[:, None])
        owners = claims.argmax(0)
        contested = jnp.where(groups[:, None] == groups[owners][None], 0, claims).sum(0)
        marks = (np.arange(count, dtype=weights.dtype) + 0.5) / count
        chosen = systematic(weights * (contested + _LEAST_CONTESTED), marks)
        starts = jnp.hstack([q.shapes.centre.T, pool.points.y[:, chosen]])
        own = jnp.hstack([scales, scales[:, owners[chosen]]])
        ends, steps = climb(density.slopes, starts, own, 0 * own, _CLIMB_STEPS)
        reached = (log_terms(density, q, ends.points) + silence[:, None]).argmax(0)
        groups = groups[reached[:size]]
        is_right = groups[:, None] == groups[reached[size:]][None]
        sharpness = jnp.asarray(_SHARPNESSES, weights.dtype)[number]
        votes += fit_votes(claims[:, chosen], is_right, sharpness)
        calls += steps.astype(calls.dtype) * ((size + count) * density.gradient_calls)
        return Partition(groups, votes), calls

    start = Partition(groups.astype(np.int32), silence), calls
    # Under a layer, climbs would run down the neck.
    has_borders = start[0].has_modes(q)
    (groups, votes), calls = repeat(
        len(_SHARPNESSES) * (has_borders & ~layer.is_on), move_borders, start
    )
    claims, owners = softmax(terms), (terms + votes[:, None]).argmax(0)
    owned = (one_hot(owners, size, weights.dtype) + _LEAST_CONTESTED * claims) * weights[None]
    return Partition(without_tips(groups, owned @ claims.T).astype(np.int32), votes), calls
