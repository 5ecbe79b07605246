"""A traced function without its data: what compiled programs are made from, and known by."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from raptor_jax.base.backend import Array, Tree, choose
from raptor_jax.target.tracing.handles import Lookup

Name = tuple
"""Of a value: its kind, and which of that kind it is."""


class Operands(NamedTuple):
    """All the data that a function read while it was traced."""

    arrays: list[Array]
    scalars: dict[str, Array]
    """A vector for each dtype, since every argument of a program costs time."""
    handle: Array | None
    """The number under which its callbacks are found, if it has any."""
    derived: tuple[list[Array], ...] = ()
    """For each block, the values that `Template.prepared` has worked out."""


class Step(NamedTuple):
    """One primitive. Those that loop or branch have `blocks` in place of their jaxprs."""

    primitive: Any
    params: dict[str, Any]
    inputs: tuple[Name, ...]
    outputs: tuple[Name, ...]
    blocks: tuple["Block", ...]
    operations: float
    size: int
    """Of its largest result. See `pricing` for these two."""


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

    def prepared(self, operands: Operands) -> Operands:
        """With all that depends on them alone, which XLA would work out again in every loop."""
        if operands.handle is not None:  # a callback may answer differently each time
            return operands
        scope, blocks = self._scope(operands), (self.value, self.gradient)
        derived = tuple(_run(_prelude(block), scope) for block in blocks if block)
        return operands._replace(derived=derived)

    def rest(self, operands: Operands, point: Array, first: Array) -> Tree:
        """The second result, given the first. Any work that serves only the first is dropped."""
        known = {self.value.outputs[0]: first}
        leaves = _run(self.value, self._scope(operands), point, known=known)
        return jax.tree.unflatten(jax.tree.structure(self.outputs), leaves)[1]

    def scalar(self, operands: Operands, point: Array) -> Array:
        """The first result of a function of one vector. It can be differentiated once, by that."""

        def run(index: int, block: Block, operands: Operands, point: Array) -> list[Array]:
            derived = operands.derived[index] if operands.derived else []
            known = dict(zip(_prelude(block).outputs, derived, strict=False))
            return _run(block, self._scope(operands), point, known=known)

        @jax.custom_jvp
        def first(operands: Operands, point: Array) -> Array:
            return run(0, self.value, operands, point)[0]

        @first.defjvp
        def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
            assert self.gradient is not None
            value, gradient = run(1, self.gradient, *primals)
            return value, (gradient * tangents[1]).sum()

        return first(operands, point)

    def _scope(self, operands: Operands) -> dict[Name, Array]:
        scope = self.fixed | {("array", i): array for i, array in enumerate(operands.arrays)}
        for kind, vector in operands.scalars.items():
            scope |= {(kind, i): scalar for i, scalar in enumerate(jnp.unstack(vector))}
        return scope | {("handle",): operands.handle}


def reads(block: Block) -> set[Name]:
    inner = (reads(x) for step in block.steps for x in step.blocks)
    return set(block.outputs).union(*(step.inputs for step in block.steps), *inner)


def _prelude(block: Block) -> Block:
    """The steps that do not depend on the inputs, and those of their results that others need.

    Changes of shape stay with their users, into which XLA fuses them.
    """
    varying, needed, steps = set(block.inputs), set[Name](), []
    for step in block.steps:
        if varying.isdisjoint(inputs := set(step.inputs).union(*map(reads, step.blocks))):
            steps.append(step)
        else:
            varying.update(step.outputs)
            needed |= inputs
    outputs: list[Name] = []
    for step in reversed(steps):
        if step.operations or step.blocks:
            outputs += [name for name in step.outputs if name in needed]
        elif needed.intersection(step.outputs):
            needed.update(step.inputs)
    return Block((), tuple(steps), tuple(outputs))


def _run(
    block: Block, outer: dict[Name, Array], *inputs: Array, known: dict[Name, Array] | None = None
) -> list[Array]:
    scope = outer | dict(zip(block.inputs, inputs, strict=True))
    for step in block.steps:
        outputs = _apply(step, scope, [scope[name] for name in step.inputs])
        for name, output in zip(step.outputs, outputs, strict=True):
            scope[name] = (known or {}).get(name, output)
    return [scope[name] for name in block.outputs]


def _apply(step: Step, scope: dict[Name, Array], inputs: list[Array]) -> Sequence[Array]:
    primitive, params, _, _, blocks, *_ = step
    bodies = [lambda values, block=block: _run(block, scope, *values) for block in blocks]
    if not blocks:
        if isinstance(params.get("callback"), Lookup):
            inputs = [scope["handle",], *inputs]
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
