"""`sample`: the one call."""

import os
import warnings
from collections.abc import Callable
from typing import Any

from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from raptor_jax.base import checks
from raptor_jax.base.backend import Tree, without_derivatives
from raptor_jax.diagnostics.advice import SamplingWarning
from raptor_jax.driver.budget.running import sample_within_budget
from raptor_jax.driver.derivatives import fixed_bounds, with_evidence_gradient
from raptor_jax.driver.hosted import sample_hosted
from raptor_jax.driver.inputs import read_domain
from raptor_jax.driver.job import Job
from raptor_jax.driver.priors import read_prior_domain
from raptor_jax.driver.result import Result, placed, with_rest, without_prior
from raptor_jax.driver.traced import sample_traced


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
) -> Result:
    """Find the modes of a density, weigh them, and draw from it.

    Warm-up searches for modes, fits a mixture to them and tunes `jumping_raptor`. It then freezes,
    and independent chains make the draws. Any reason not to trust them is issued as an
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
    position, starts = map(without_derivatives, (position, starts))
    where = position, fixed_bounds(bounds), starts, periodic
    domain = read_domain(*where) if prior is None else read_prior_domain(prior, *where)
    job = Job.of(
        key,
        logdensity_fn,
        domain,
        args=args,
        has_aux=has_aux,
        num_chains=num_chains,
        num_draws=num_draws,
        thin=thin,
        num_components=num_components,
        effort=effort,
        mesh=mesh,
        max_evaluations=max_evaluations,
    )
    return placed(perform(job, progress, checkpoint))


def perform(job: Job, progress: bool, checkpoint: str | os.PathLike | None) -> Result:
    """Run on the host, or inside the caller's trace. Warnings point to the caller's caller."""
    if job.has_budget and (job.is_traced or job.mesh is not None):
        raise ValueError(
            "max_evaluations counts calls on the host, so it cannot be used with a mesh, or under "
            "jax.jit or jax.vmap. Call sample outside, and spread a black box over a pool."
        )
    if checkpoint is None or job.has_budget:
        remedy = "Keep fewer draws" + (
            "." if job.has_budget else " with a larger thin, or pass checkpoint."
        )
        checks.check_memory(
            job.num_bytes, remedy, (job.mesh.size if job.mesh else 1) * job.is_traced
        )
    elif job.is_traced:
        raise ValueError(
            f"Under jax.jit or jax.vmap, sample cannot use checkpoint, but got {checkpoint!r}. "
            "Save the result yourself, or call sample outside."
        )
    run = sample_within_budget if job.has_budget else sample_hosted
    result = sample_traced(job) if job.is_traced else run(job, progress, checkpoint)
    for sentence in [] if job.is_traced else result.warnings:
        warnings.warn(sentence, SamplingWarning, stacklevel=3)
    result = with_evidence_gradient(result, job.density)
    return with_rest(without_prior(result) if job.has_prior else result, job.domain.rest)
