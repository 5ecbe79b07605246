"""A traced function without its data: what compiled programs are made from, and known by."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from raptor_jax.base.backend import Array, Tree, choose
from raptor_jax.driver.tracing.tickets import Lookup

Name = tuple
"""Of a value: its kind, and which of that kind it is."""


class Operands(NamedTuple):
    """All the data that a function read while it was traced."""

    arrays: list[Array]
    scalars: dict[str, Array]
    """A vector for each dtype, since every argument of a program costs time."""
    ticket: Array | None
    """The number under which its callbacks are found, if it has any."""


class Step(NamedTuple):
    """One primitive. Those that loop or branch have `blocks` in place of their jaxprs."""

    primitive: Any
    params: dict[str, Any]
    inputs: tuple[Name, ...]
    outputs: tuple[Name, ...]
    blocks: tuple["Block", ...]
    operations: float
    """See `pricing`."""


class Block(NamedTuple):
    """Steps that may also read any name of the blocks around them."""

    inputs: tuple[Name, ...]
    steps: tuple[Step, ...]
    outputs: tuple[Name, ...]


@dataclasses.dataclass(frozen=True)
class Template:
    """Two templates are equal only if they compute the same from the same operands.

    Attributes:
        key: all that the blocks depend on.
        is_reusable: false if a primitive holds Python code, which could read anything later.
        outputs: the shapes of the function's results.
        gradient: gives the first result and its gradient, if JAX can trace that.
        fixed: the constants that are compiled in.
        gradient_fault: why JAX could not trace the gradient, unless it is plain from a callback.
    """

    key: Hashable = dataclasses.field(repr=False)
    is_reusable: bool
    outputs: Tree = dataclasses.field(compare=False)
    value: Block = dataclasses.field(compare=False, repr=False)
    gradient: Block | None = dataclasses.field(compare=False, repr=False)
    fixed: dict[Name, Array] = dataclasses.field(compare=False, repr=False)
    gradient_fault: str = dataclasses.field(compare=False)

    def __call__(self, operands: Operands, *inputs: Tree) -> Tree:
        leaves = _run(self.value, self._scope(operands), *jax.tree.leaves(inputs))
        return jax.tree.unflatten(jax.tree.structure(self.outputs), leaves)

    def scalar(self, operands: Operands, point: Array) -> Array:
        """The first result of a function of one vector. It can be differentiated once, by that."""

        @jax.custom_jvp
        def first(operands: Operands, point: Array) -> Array:
            return _run(self.value, self._scope(operands), point)[0]

        @first.defjvp
        def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
            assert self.gradient is not None
            value, gradient = _run(self.gradient, self._scope(primals[0]), primals[1])
            return value, (gradient * tangents[1]).sum()

        return first(operands, point)

    def _scope(self, operands: Operands) -> dict[Name, Array]:
        scope = self.fixed | {("array", i): array for i, array in enumerate(operands.arrays)}
        for kind, vector in operands.scalars.items():
            scope |= {(kind, i): scalar for i, scalar in enumerate(jnp.unstack(vector))}
        return scope | {("ticket",): operands.ticket}


def _run(block: Block, outer: dict[Name, Array], *inputs: Array) -> list[Array]:
    scope = outer | dict(zip(block.inputs, inputs, strict=True))
    for step in block.steps:
        outputs = _apply(step, scope, [scope[name] for name in step.inputs])
        scope.update(zip(step.outputs, outputs, strict=True))
    return [scope[name] for name in block.outputs]


def _apply(step: Step, scope: dict[Name, Array], inputs: list[Array]) -> Sequence[Array]:
    primitive, params, _, _, blocks, _ = step
    bodies = [lambda values, block=block: _run(block, scope, *values) for block in blocks]
    if not blocks:
        if isinstance(params.get("callback"), Lookup):
            inputs = [scope["ticket",], *inputs]
        outputs = primitive.bind(*inputs, **{k: _on_this_mesh(x) for k, x in params.items()})
        return outputs if primitive.multiple_results else [outputs]
    if primitive.name == "cond":
        return lax.switch(inputs[0], bodies, inputs[1:])
    if primitive.name == "while":
        return (
            _batched_loop(bodies[0], bodies[1], inputs)
            if params["is_batched"]
            else lax.while_loop(lambda carry: bodies[0](carry)[0], bodies[1], inputs)
        )

    options = dict(params)
    size = options.pop("num_carry")

    def turn(carry: list[Array], rows: list[Array]) -> tuple[list[Array], list[Array]]:
        outputs = bodies[0]([*carry, *rows])
        return outputs[:size], outputs[size:]

    carry, stacks = lax.scan(turn, inputs[:size], inputs[size:], **options)
    return [*carry, *stacks]


def _on_this_mesh(param: Any) -> Any:
    """What was traced under `jax.set_mesh` may run inside `jax.shard_map`, on whole arrays."""
    if isinstance(param, NamedSharding) and (mesh := jax.sharding.get_abstract_mesh()).manual_axes:
        return NamedSharding(mesh, PartitionSpec(*[None] * len(param.spec)))
    return param


def _batched_loop(condition: Callable, body: Callable, carry: list[Array]) -> list[Array]:
    """A loop that was traced under `jax.vmap`, and so has a condition for each row."""

    def turn(carry: list[Array]) -> list[Array]:
        return choose(condition(carry)[0], body(carry), carry)

    return lax.while_loop(lambda carry: condition(carry)[0].any(), turn, carry)
