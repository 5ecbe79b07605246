"""The user's density, traced as a function of one flat position."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, Tree, is_traced
from raptor_jax.driver import callbacks
from raptor_jax.driver.inputs import Domain
from raptor_jax.driver.tracing.capturing import Arguments, Capture, capture
from raptor_jax.samplers.arguments import check_scalar, tracing_density

_MOST_TRIALS = 10_000  # of a black box, in search of a finite value and so of its aux


def capture_density(
    logdensity_fn: Callable[..., Any], args: Arguments, has_aux: bool, domain: Domain
) -> Capture:
    """Its results are the log density and the aux, which is `None` without `has_aux`."""
    layout = domain.layout

    def of_flat(point: Array, *args: Any) -> tuple[Array, Tree]:
        output = logdensity_fn(domain.rest.restored(layout.unflatten(point)), *args)
        if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError(
                "With has_aux=True, logdensity_fn must return a pair (log density, aux), but it "
                f"returned {output}. Return both, or drop has_aux."
            )
        value, aux = output if has_aux else (output, None)
        check_scalar(jnp.asarray(value) if isinstance(value, int | float) else value)
        return jnp.asarray(value, layout.dtype), aux

    inputs = (jax.ShapeDtypeStruct((layout.size,), layout.dtype),)
    with tracing_density(), callbacks.rehearsal() as forms:
        try:
            return capture(of_flat, inputs, args, has_gradient=True)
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
            for point in _trials(domain):
                logdensity_fn(
                    domain.rest.restored(layout.unflatten(point)), *args.joined(args.arrays)
                )
                if None not in forms.values():
                    return capture(of_flat, inputs, args, has_gradient=True)
    raise ValueError(
        f"The black box must be finite somewhere to show its aux, but was not at {_MOST_TRIALS:,} "
        "positions. Pass a position inside the support."
    )


def _trials(domain: Domain) -> Iterator[np.ndarray]:
    centre, spread, starts = domain.hints
    noise = streams.normal(np.zeros(2, np.uint32), (len(centre), _MOST_TRIALS), centre.dtype)
    free = np.concatenate([starts, centre[:, None] + 2 * spread[:, None] * noise], 1)
    yield from domain.space.constrain(free.astype(centre.dtype))[0].T
