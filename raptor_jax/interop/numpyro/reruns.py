"""Keeping `MCMC` from running a loop that it compiled for data that has changed since.

`MCMC` knows its compiled loops by the identity of the model's arguments, and never looks at what
else the model reads. It has no public way to drop one.
"""

from collections.abc import Callable
from typing import Any

import jax
from numpyro.util import fori_collect

from raptor_jax.base.backend import Tree, is_traced
from raptor_jax.interop.numpyro.model import Model, evaluate
from raptor_jax.target.tracing.capturing import capture, split_args
from raptor_jax.target.tracing.template import Operands, Template

_MOST_LOOPS = 8  # that NumPyro keeps


def traced_now(
    function: Callable[[Tree], Tree], example: Tree, has_gradient: bool = False
) -> tuple[Template, Operands]:
    """`function` on today's data, for use inside a trace."""
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), example)
    captured = capture(function, (shapes,), split_args(()), has_gradient)
    return captured.template, captured.lasting_operands


class Traces:
    """The models that a kernel was traced with, each with a mark of what it computed then."""

    def __init__(self) -> None:
        self._marks: list[tuple[Model, int]] = []
        self._position: Tree = None

    def __reduce__(self) -> tuple:
        """No compiled loop is pickled."""
        return Traces, ()

    def begin(self, model: Model, position: Tree) -> None:
        """Note the model that is warmed up on."""
        self._position = position
        self.add(model)

    def add(self, model: Model) -> None:
        if self._position is not None and not is_traced(model.args, model.kwargs):
            self._marks = [*self._marks, (model, self._mark(model))][-2 * _MOST_LOOPS :]

    def drop_stale(self, kernel: Any) -> None:
        """Drop the kernel's loops, if any model now computes something else."""
        try:
            is_stale = self._position is None or any(
                self._mark(model) != mark for model, mark in self._marks
            )
        except Exception:  # the shapes have changed
            is_stale = True
        if not is_stale:
            return
        self._marks = self._marks[-1:]
        if (loops := getattr(fori_collect, "_cache", None)) is None:
            return jax.clear_caches()  # slower, but wherever NumPyro keeps its loops they retrace
        for key in list(loops):
            if getattr(key[0], "keywords", {}).get("sampler") is kernel:
                del loops[key]

    def _mark(self, model: Model) -> int:
        return capture(lambda free: evaluate(model, free), (self._position,), split_args(())).mark
