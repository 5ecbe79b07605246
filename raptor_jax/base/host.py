"""Calling back to the host, and which kind of device does the work."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from raptor_jax.base.backend import Array, Tree, is_x64


def default_device() -> Any:
    device = jax.default_device.value or jax.local_devices()[0]
    return jax.local_devices(backend=device)[0] if isinstance(device, str) else device


def is_on_cpu() -> bool:
    """`jax.default_backend` would ignore `jax.default_device`."""
    return default_device().platform == "cpu"


def host_device() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError as error:
        raise RuntimeError(
            "Code that runs on the host, such as a black box or a prior's transform, needs JAX's "
            "CPU device, but there is none. Add it to the platforms: JAX_PLATFORMS=cuda,cpu."
        ) from error


def call_host(function: Callable[..., Tree], form: Tree, *inputs: Tree, vmap_method: str) -> Tree:
    """As `jax.pure_callback`, with NumPy inputs, and right inside `with jax.enable_x64(True)`.

    The callback's thread does not see that setting, and would narrow what passes. So each 64-bit
    number passes as two words.
    """
    host_device()
    has_x64, kinds = is_x64(), jax.tree.map(lambda leaf: jax.typeof(leaf).dtype, inputs)

    def on_host(*words: Tree) -> Tree:
        with jax.enable_x64(has_x64):
            outputs = function(*jax.tree.map(_joined, jax.tree.map(np.asarray, words), kinds))
        return jax.tree.map(lambda x, like: _split(np.asarray(x, like.dtype)), outputs, form)

    @jax.custom_jvp
    def call(inputs: tuple) -> Tree:
        shapes = jax.eval_shape(lambda outputs: jax.tree.map(_split, outputs), form)
        words = jax.pure_callback(
            on_host, shapes, *jax.tree.map(_split, inputs), vmap_method=vmap_method
        )
        return jax.tree.map(lambda x, like: _joined(x, like.dtype), words, form)

    @call.defjvp
    def _(*_: tuple) -> tuple:
        raise ValueError("A function that is called back on the host has no derivative.")

    return call(jax.tree.map(jax.numpy.asarray, inputs))


def _is_wide(dtype: Any) -> bool:
    return np.dtype(dtype).kind in "iuf" and np.dtype(dtype).itemsize == 8


def _split(array: Array) -> Array:
    if not _is_wide(array.dtype):
        return array
    if isinstance(array, np.ndarray):
        return array.reshape(math.prod(array.shape)).copy().view(np.uint32).reshape(*array.shape, 2)
    return lax.bitcast_convert_type(array, np.uint32)


def _joined(words: Array, dtype: Any) -> Array:
    if not _is_wide(dtype):
        return words
    if isinstance(words, np.ndarray):
        return np.ascontiguousarray(words).view(dtype)[..., 0]
    return lax.bitcast_convert_type(words, dtype)
