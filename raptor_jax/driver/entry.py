"""`sample`: the one call."""

import os
from collections.abc import Callable
from typing import Any

from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from raptor_jax.base.backend import Tree, without_derivatives
from raptor_jax.driver.checkpoints.reading import is_older_run
from raptor_jax.driver.running import run
from raptor_jax.engine.options import Options
from raptor_jax.result.result import Result
from raptor_jax.target.derivatives import fixed_bounds
from raptor_jax.target.inputs import check_integer_bounds, read_domain
from raptor_jax.target.priors import read_prior_domain
from raptor_jax.target.target import Target


def sample(
    key: PRNGKeyArray | int,
    logdensity_fn: Callable[..., Any],
    position: Tree = None,
    *,
    bounds: tuple[Tree, Tree] | None = None,
    starts: Tree = None,
    periodic: Tree = None,
    args: tuple = (),
    has_aux: bool = False,
    num_chains: int = 128,
    num_draws: int = 1000,
    thin: int = 1,
    num_components: int | None = None,
    effort: float = 1.0,
    progress: bool = True,
    checkpoint: str | os.PathLike | None = None,
    mesh: Mesh | None = None,
    prior: Any = None,
    max_evaluations: int | None = None,
    warm_start: Result | None = None,
    max_seconds: float | None = None,
    integer: Tree = None,
) -> Result:
    """Find the modes of a density, weigh them, and draw from it.

    Warm-up looks for symmetries and modes, fits an approximation, and tunes the moves. It then
    freezes, and independent chains make the draws. Any reason not to trust them is issued as an
    `rj.SamplingWarning`. A mode whose basin no start touches cannot be found: pass it in `starts`.

    Any one of `position`, finite `bounds`, `starts` and `prior` is enough. The call works under
    `jax.jit` and `jax.vmap`, and `jax.grad` of the log evidence gives its gradient by the
    density's data.

    Args:
        key: a PRNG key or an integer seed.
        logdensity_fn: `logdensity_fn(position, *args)` is the log density, up to a constant.
        position: one position, any pytree of floats. It gives the structure and the dtype, and a
            place to search around. Of an Equinox module, only the float arrays are sampled.
        bounds: (lower, upper), each shaped like a position. Ends may be infinite, a scalar stands
            for a whole leaf, and keys that a dict leaves out are unbounded.
        starts: positions with a leading axis of any length, such as known modes or prior draws.
        periodic: booleans shaped like a position. The period is upper - lower.
        args: further arguments. Arrays and floats in it are traced.
        has_aux: `logdensity_fn` returns (log density, aux), and `Result.aux` keeps aux.
        num_chains: the number of chains that draw. With more than 128, warm-up is as wide, up to
            4,096, and takes fewer steps in turn.
        num_draws: the draws kept from each chain.
        thin: warm-up chooses the steps between draws so that they are nearly independent; this
            multiplies that number.
        num_components: the size of the mixture; by default it is chosen from the target, or under
            `jax.jit` and `jax.vmap` from the dimension.
        effort: scales the work of warm-up, and the steps between draws. Try 4 to search harder.
        progress: show progress bars.
        checkpoint: a folder to save to as the run goes. The same call resumes from it, and a larger
            `num_draws` or `max_evaluations` extends it.
        mesh: split warm-up's density calls and the chains over this mesh's devices.
        prior: a pytree of SciPy or NumPyro distributions, or `rj.unit_cube(transform, dimension)`.
            `logdensity_fn` is then the log likelihood, and the evidence the marginal likelihood.
        max_evaluations: a hard cap on the calls to `logdensity_fn`, with a gradient counted as
            three. No chains run: all the calls go into weighted points, from which the draws are
            resampled. Use it for a costly density in up to about 20 dimensions.
        warm_start: an earlier result of the same structure, such as one from before new data came.
            Its fit is carried over if it still serves; if not, a full one begins at its modes.
        max_seconds: a limit on the wall time, compilation included. Warm-up hurries, and there may
            be fewer than `num_draws` draws. With too little time for chains, weighted points are
            used as under `max_evaluations`. The draws then depend on the machine's speed.
        integer: booleans shaped like a position. Such a coordinate needs both bounds, which count
            as values; a discrete `prior` needs no flag. A leaf that is all integers reaches the
            density, and the draws, as int32. The evidence sums over them.

    Example:
        >>> def logdensity_fn(x):
        ...     left, right = -((x + 8) ** 2).sum() / 2, -((x - 8) ** 2).sum() / 2
        ...     return jnp.logaddexp(left + jnp.log(0.7), right + jnp.log(0.3))
        >>> result = rj.sample(jax.random.key(0), logdensity_fn, jnp.zeros(2), progress=False)
        >>> result.draws.shape
        (128, 1000, 2)
        >>> result.modes().weights.round(2).tolist()
        [0.7, 0.3]
    """
    options = Options(
        num_chains=num_chains,
        num_draws=num_draws,
        thin=thin,
        num_components=num_components,
        effort=effort,
        max_evaluations=max_evaluations,
        max_seconds=max_seconds,
        warm_start=warm_start,
        progress=progress,
        checkpoint=checkpoint,
        mesh=mesh,
    )
    position, starts = map(without_derivatives, (position, starts))
    where = position, fixed_bounds(bounds), starts, periodic, integer
    domain = (
        check_integer_bounds(read_domain(*where))
        if prior is None
        else read_prior_domain(prior, *where, is_older_run(checkpoint))
    )
    target = Target.of(logdensity_fn, domain, args, has_aux, options.max_evaluations)
    return run(key, target, options)
