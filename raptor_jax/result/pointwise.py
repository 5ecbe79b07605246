"""The terms of a log likelihood, which are computed only when they are read."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from raptor_jax.base.backend import Array, take
from raptor_jax.base.checks import fits_in_memory
from raptor_jax.target.compiling import Program, compiled_for
from raptor_jax.target.tracing.capturing import Capture
from raptor_jax.target.tracing.template import Operands, Template

_BATCH_TERMS = 2**22  # computed at once: some tens of megabytes, and far more than a call costs
_LOOKS = 32  # draws that are compared, to tell what depends on them
_MOST_DRAWS = 1024  # in a batch, since a model may hold far more than its terms for each draw


class Observations(NamedTuple):
    """By observed site.

    Attributes:
        terms: `Terms`, or arrays, of shape (chain, draw, ...).
        masked: the sites at which some terms do not count. The rest then lie along one axis.
    """

    data: dict[str, np.ndarray]
    terms: dict[str, Any]
    masked: tuple[str, ...]


def read_observations(function: Capture, draws: dict[str, Array]) -> Observations:
    draws = jax.tree.map(np.asarray, draws)
    program, operands = compiled_for(_data_program, function), jax.device_put(function.operands)
    shape = next(iter(draws.values())).shape[:2]
    places = np.unravel_index(np.linspace(0, math.prod(shape) - 1, _LOOKS).astype(int), shape)
    looks = (jax.device_get(program(operands, take(draws, at))) for at in zip(*places, strict=True))
    data, is_counted = next(looks)
    # A value that follows the draws is no data, and a mask that does leaves nothing out for good.
    for values, masks in looks:
        data = {k: x for k, x in data.items() if np.array_equal(x, values[k], equal_nan=True)}
        is_counted = {k: x | (x != masks[k]).any() for k, x in is_counted.items()}
    terms = {k: Terms(function, draws, k, np.asarray(mask)) for k, mask in is_counted.items()}
    masked = tuple(name for name, mask in is_counted.items() if not mask.all())
    return Observations(jax.tree.map(np.array, data), terms, masked)


def _data_program(template: Template) -> Program:
    return Program(lambda operands, draw: template(operands, draw)[1:])


def _terms_program(template: Template) -> Program:
    def terms(name: str, operands: Operands, draws: dict[str, Array]) -> Array:
        return jax.vmap(lambda draw: template(operands, draw)[0][name])(draws)

    return Program(terms, num_static=1)


class Terms:
    def __init__(
        self, function: Capture, draws: dict[str, np.ndarray], name: str, is_counted: np.ndarray
    ) -> None:
        self._function, self._draws, self._name, self.is_counted = function, draws, name, is_counted
        own = is_counted.shape if is_counted.all() else (int(is_counted.sum()),)
        self.shape = (*next(iter(draws.values())).shape[:2], *own)
        self.dtype = np.dtype(function.template.outputs[0][name].dtype)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self.read((slice(None),) * len(self.shape))

    def read(self, key: tuple) -> np.ndarray:
        """`key` indexes each axis by itself."""
        indices = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        shape = sum((index.shape for index in indices), ())
        if not fits_in_memory(size := math.prod(shape) * self.dtype.itemsize):
            raise MemoryError(
                f"These terms of the log likelihood would take {size / 1e9:,.1f} GB. Select fewer "
                "draws or observations first, as with .isel(draw=slice(10))."
            )
        chains, draws, *rest = map(np.atleast_1d, indices)
        table = np.empty((len(chains) * len(draws), *map(len, rest)), self.dtype)
        width = min(max(_BATCH_TERMS // max(self.is_counted.size, 1), 1), _MOST_DRAWS)
        program = compiled_for(_terms_program, self._function)
        run = functools.partial(program, self._name, jax.device_put(self._function.operands))
        for start in range(0, len(table), width):
            rows = np.minimum(start + np.arange(width), len(table) - 1)
            terms = np.asarray(
                run(take(self._draws, (chains[rows // len(draws)], draws[rows % len(draws)])))
            )
            if terms[:, ~self.is_counted].any():
                raise ValueError(
                    f"The mask of {self._name!r} seemed fixed, but differs in a few draws. Use "
                    "numpyro.infer.log_likelihood for this site."
                )
            terms = terms if self.is_counted.all() else terms[:, self.is_counted]
            for axis, index in enumerate(rest, 1):
                terms = terms.take(index, axis)
            table[start : start + width] = terms[: len(table) - start]
        return table.reshape(shape)
