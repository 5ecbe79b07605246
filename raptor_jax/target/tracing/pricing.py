"""What a call of a traced function costs, from its code alone.

A clock would do it better, but then the same key would give other draws on another machine.
"""

import math
from typing import Any

from raptor_jax.target.tracing.template import Block, Name, reads

_WEIGHTS = {
    **dict.fromkeys(["broadcast_in_dim", "reshape", "squeeze", "convert_element_type"], 0),
    **dict.fromkeys(["gather", "scatter", "scatter-add", "div", "sqrt", "rsqrt"], 3),
    **dict.fromkeys(["exp", "log", "log1p", "expm1", "logistic", "tanh", "sin", "cos"], 8),
    **dict.fromkeys(["pow", "atan2", "erf", "erfc", "erf_inv", "lgamma", "digamma"], 24),
}
_FACTORISATIONS = "cholesky", "lu", "qr", "eigh", "svd", "triangular_solve"
_PRODUCT_SPEED = 8  # multiplications of a matrix product, in the time of one plain operation
_TURNS = 30  # of a loop that does not say how many it takes


def work_of(equation: Any) -> tuple[float, int]:
    """The operations of one primitive, less any blocks of its own, and its largest result."""
    sizes = (math.prod(getattr(atom.aval, "shape", ())) for atom in equation.outvars)
    return _operations(equation), max(sizes, default=0)


def _operations(equation: Any) -> float:
    name, atoms = equation.primitive.name, (*equation.invars, *equation.outvars)
    shapes: list[tuple[int, ...]] = [getattr(atom.aval, "shape", ()) for atom in atoms]
    sizes = list(map(math.prod, shapes))
    if name == "dot_general":
        summed = math.prod(shapes[0][i] for i in equation.params["dimension_numbers"][0][0])
        return sizes[-1] * (1 + summed / _PRODUCT_SPEED)
    if name in ("gather", "dynamic_slice"):
        sizes = sizes[1:]  # a table's size costs nothing
    if name in _FACTORISATIONS:
        return sizes[len(equation.invars) - 1] * shapes[0][-1]
    return _WEIGHTS.get(name, 1) * max(sizes, default=0)


def price_of(block: Block) -> tuple[float, int]:
    """The operations between a function's input and its first result, and the largest array."""
    needed, steps = {block.outputs[0]}, []
    for step in reversed(block.steps):
        if needed.intersection(step.outputs):
            needed.update(step.inputs, *map(reads, step.blocks))
            steps.append(step)
    return _price(block._replace(steps=tuple(reversed(steps))), set())


def has_open_loop(block: Block) -> bool:
    return any(
        step.primitive.name == "while" or any(map(has_open_loop, step.blocks))
        for step in block.steps
    )


def _price(block: Block, varying: set[Name]) -> tuple[float, int]:
    """What depends on the data alone is worked out once for a whole population, and is free."""
    total, largest, varying = 0.0, 1, varying | set(block.inputs)
    for step in block.steps:
        if varying.isdisjoint(set(step.inputs).union(*map(reads, step.blocks))):
            continue
        turns = {"while": _TURNS, "scan": step.params.get("length")}.get(step.primitive.name) or 1
        inner = [_price(own, varying) for own in step.blocks]
        total += step.operations + turns * sum(price for price, _ in inner)
        largest = max(largest, step.size, *(size for _, size in inner))
        varying.update(step.outputs)
    return total, largest
