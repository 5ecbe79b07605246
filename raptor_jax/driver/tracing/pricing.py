"""What a call of a traced function costs, from its code alone.

A clock would do it better, but then the same key would give other draws on another machine.
"""

import math
from typing import Any

from raptor_jax.driver.tracing.template import Block, Name

_WEIGHTS = {
    **dict.fromkeys(["broadcast_in_dim", "reshape", "squeeze", "convert_element_type"], 0),
    **dict.fromkeys(["gather", "scatter", "scatter-add", "div", "sqrt", "rsqrt"], 3),
    **dict.fromkeys(["exp", "log", "log1p", "expm1", "logistic", "tanh", "sin", "cos"], 8),
    **dict.fromkeys(["pow", "atan2", "erf", "erfc", "erf_inv", "lgamma", "digamma"], 24),
}
_FACTORISATIONS = "cholesky", "lu", "qr", "eigh", "svd", "triangular_solve"
_PRODUCT_SPEED = 8  # multiplications of a matrix product, in the time of one plain operation
_TURNS = 30  # of a loop that does not say how many it takes


def operations(equation: Any) -> float:
    """Of one primitive, less any blocks of its own."""
    name, atoms = equation.primitive.name, (*equation.invars, *equation.outvars)
    shapes: list[tuple[int, ...]] = [getattr(atom.aval, "shape", ()) for atom in atoms]
    sizes = list(map(math.prod, shapes))
    if name == "dot_general":
        summed = math.prod(shapes[0][i] for i in equation.params["dimension_numbers"][0][0])
        return sizes[-1] * (1 + summed / _PRODUCT_SPEED)
    if name in _FACTORISATIONS:
        return sizes[len(equation.invars) - 1] * shapes[0][-1]
    return _WEIGHTS.get(name, 1) * max(sizes, default=0)


def price_of(block: Block) -> float:
    """The operations between a function's input and its first result."""
    needed, steps = {block.outputs[0]}, []
    for step in reversed(block.steps):
        if needed.intersection(step.outputs):
            needed.update(step.inputs, *map(_reads, step.blocks))
            steps.append(step)
    return _price(block._replace(steps=tuple(reversed(steps))), set())


def has_open_loop(block: Block) -> bool:
    return any(
        step.primitive.name == "while" or any(map(has_open_loop, step.blocks))
        for step in block.steps
    )


def _reads(block: Block) -> set[Name]:
    inner = (_reads(x) for step in block.steps for x in step.blocks)
    return set(block.outputs).union(*(step.inputs for step in block.steps), *inner)


def _price(block: Block, varying: set[Name]) -> float:
    """What depends on the data alone is worked out once for a whole population, and is free."""
    total, varying = 0.0, varying | set(block.inputs)
    for step in block.steps:
        if varying.isdisjoint(set(step.inputs).union(*map(_reads, step.blocks))):
            continue
        turns = {"while": _TURNS, "scan": step.params.get("length")}.get(step.primitive.name) or 1
        total += step.operations + turns * sum(_price(inner, varying) for inner in step.blocks)
        varying.update(step.outputs)
    return total
