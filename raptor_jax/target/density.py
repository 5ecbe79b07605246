"""The user's density, traced as a function of one flat position."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, Tree, is_traced
from raptor_jax.samplers.arguments import check_scalar, tracing_density
from raptor_jax.target import callbacks
from raptor_jax.target.differences import with_differences
from raptor_jax.target.inputs import Domain
from raptor_jax.target.summing import summed, weight_beside
from raptor_jax.target.tracing.capturing import Arguments, Capture, capture

_MOST_TRIALS = 10_000  # of a black box, in search of a finite value and so of its aux


def capture_density(
    logdensity_fn: Callable[..., Any],
    args: Arguments,
    has_aux: bool,
    domain: Domain,
    most_calls: int | None = None,
    is_model: bool = False,
) -> tuple[Capture, int]:
    """Its results are the log density and the aux, which is `None` without `has_aux`.

    With a prior or integers, the aux is (the user's position or `None`, all that was added to the
    user's log density, the user's aux), unless it is a model's. Also returns the calls that a black
    box was given, to learn the form of its aux.
    """
    layout, prior, integers = domain.layout, domain.prior, domain.integers
    called = functools.partial(call, logdensity_fn, has_aux, domain)

    def of_flat(point: Array, *args: Any, has_slopes: bool = False) -> tuple[Array, Tree]:
        total, term = None, 0
        if integers is not None:
            sampled, (point, term) = point, integers.rounded(point)
            if has_slopes:
                term += with_differences(lambda x: called(x, *args)[0], point, sampled, integers)
            if integers.treatment.base:
                total, point, log_chance = summed(
                    lambda x: called(x, *args)[0], point, sampled, integers
                )
        value, log_prior, (position, aux) = called(point, *args)
        if integers is not None:
            if total is not None and integers.is_weighed:
                total = weight_beside(value - log_chance, total)
            value, term = (value + term, term) if total is None else (total, total - value)
            log_prior = jnp.asarray(log_prior + term, layout.dtype)
        if is_model or (prior is None and integers is None):
            return value, aux
        return value, (position, log_prior, aux)

    inputs = (jax.ShapeDtypeStruct((layout.size,), layout.dtype),)
    with tracing_density(), callbacks.dry_run() as forms:
        try:
            found = capture(of_flat, inputs, args, has_gradient=True)
            # The differences are calls that a budget could not count.
            if integers and len(integers.spread) and found.template.gradient and not most_calls:
                found = capture(functools.partial(of_flat, has_slopes=True), inputs, args, True)
            return found, 0
        except Exception:
            if not (has_aux and forms):
                raise
        # Only a call can show what a black box returns beside its log density.
        if is_traced(args.arrays, domain.space, domain.hints):
            raise TypeError(
                "A black box with has_aux=True must be called once to show its aux, but args, "
                "position or bounds are traced. Call sample outside jax.jit and jax.vmap."
            )
        with jax.ensure_compile_time_eval():
            for count, point in enumerate(_trials(domain)[: most_calls or _MOST_TRIALS], 1):
                position = _placed(
                    domain, point if integers is None else integers.rounded(point)[0]
                )[0]
                logdensity_fn(domain.rest.restored(position), *args.joined(args.arrays))
                if None not in forms.values():
                    return capture(of_flat, inputs, args, has_gradient=True), count
    raise ValueError(
        f"The black box must be finite somewhere to show its aux, but was not at {count:,} "
        "positions. Pass a position inside the support."
    )


def _placed(domain: Domain, point: Array) -> tuple[Tree, Array]:
    integers, log_prior = domain.integers, 0
    position = (domain.layout if integers is None else integers.layout).unflatten(point)
    if domain.prior is not None:
        position, log_prior = domain.prior.apply(position)
    return position if integers is None else integers.typed(position), log_prior


def call(
    logdensity_fn: Callable[..., Any], has_aux: bool, domain: Domain, point: Array, *args: Any
) -> tuple[Array, Array, Tree]:
    """The log density, the log prior and the aux, from all the rows with any integers rounded."""
    position, log_prior = _placed(domain, point)
    output = logdensity_fn(domain.rest.restored(position), *args)
    if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError(
            "With has_aux=True, logdensity_fn must return a pair (log density, aux), but it "
            f"returned {output}. Return both, or drop has_aux."
        )
    value, aux = output if has_aux else (output, None)
    check_scalar(jnp.asarray(value) if isinstance(value, int | float) else value)
    value = jnp.asarray(value, domain.layout.dtype)
    if domain.prior is not None:
        value = jnp.where(log_prior > -jnp.inf, value + log_prior, -jnp.inf)
    return value, log_prior, (None if domain.is_plain else position, aux)


def _trials(domain: Domain) -> np.ndarray:
    centre, spread, starts, *_ = domain.hints
    noise = streams.normal(np.zeros(2, np.uint32), (len(centre), _MOST_TRIALS), centre.dtype)
    free = np.concatenate([starts, centre[:, None] + 2 * spread[:, None] * noise], 1)
    return domain.space.constrain(free.astype(centre.dtype))[0].T
