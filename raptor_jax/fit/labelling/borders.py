"""Moving the borders between a mixture's modes to where climbs from draws part ways."""

from jaxtyping import Float, Int

from raptor_jax.base.backend import Array, normalize, repeat, resample
from raptor_jax.fit import settings
from raptor_jax.fit.labelling.heights import nearest_tops
from raptor_jax.fit.problem import Problem
from raptor_jax.fit.search.curvature import conditional_scales
from raptor_jax.fit.weighted import Weighted
from raptor_jax.method.votes import fit_votes
from raptor_jax.mixture.student import StudentMixture


def place_borders(
    problem: Problem,
    q: StudentMixture,
    groups: Int[Array, " K"],
    tops: Float[Array, "d K"],
    sample: Weighted,
    responsibilities: Float[Array, "K n"],
) -> tuple[Float[Array, " K"], Array]:
    """Votes that give contested draws to the modes that they climb to, and the calls made."""
    xp, weights = problem.xp, q.mixture.weights
    scales = conditional_scales(q.factors.whitening).T

    def move_borders(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        votes, cost = carry
        claims = normalize(votes[:, None] * responsibilities)
        owners = claims.argmax(0)
        contested = xp.where(groups[:, None] == groups[owners][None], 0, claims).sum(0)
        chosen = resample(
            sample.weights * (contested + settings.LEAST_CONTESTED), 2 * problem.population
        )
        ends, calls = problem.climbs(sample.points[:, chosen], scales[:, owners[chosen]])
        reached = groups[nearest_tops(q, tops, (weights > 0)[:, None], ends.points)]
        is_right = (groups[:, None] == reached[None]) | ~ends.is_converged[None]
        # A soft fit first, which silences a component that straddles a valley; then sharper ones.
        sharpness = xp.asarray(sharpnesses, problem.dtype)[number]
        return votes * xp.exp(fit_votes(claims[:, chosen], is_right, sharpness)), cost + calls

    has_borders = ((groups != groups[weights.argmax()]) & (weights > 0)).any()
    sharpnesses = settings.SHARPNESSES[-problem.sizes.border_rounds :]
    start = xp.ones_like(weights), xp.zeros((), problem.dtype)
    return repeat(len(sharpnesses) * has_borders, move_borders, start)
