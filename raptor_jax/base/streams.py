"""Random numbers addressed by counter, with Threefry-2x32 (Salmon et al., 2011).

This is the cipher behind `jax.random`, written out for three reasons. On CPUs JAX lowers it to a
loop that is several times slower to run and to compile than one fused kernel. A number's address
here is (iteration, chain, row), so draws do not depend on how a run is cut into blocks or spread
over devices. And the same code serves NumPy, so host code compiles nothing.
"""

import math
from typing import Any

import jax
import jax.scipy.special
import numpy as np
import scipy.special

from raptor_jax.base.backend import Array, is_traced, is_x64, namespace, stored

GOLDEN = np.uint32(0x9E3779B9)
"""2^32 over the golden ratio."""

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def threefry(key: tuple[Array, Array], first: Array, second: Array) -> tuple[Array, Array]:
    """Encrypt the counter (first, second), which are arrays of uint32."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    first, second = first + schedule[0], second + schedule[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[1 - group % 2]:
            first = first + second
            second = ((second << bits) | (second >> (32 - bits))) ^ first
        first = first + schedule[group % 3]
        second = second + schedule[(group + 1) % 3] + np.uint32(group)
    return first, second


def is_typed_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def key_words(key: Any) -> Array:
    """Two uint32 words from a typed key, a raw key or an integer seed; NumPy unless traced."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        seed = int(key)
        high = seed >> 32 if is_x64() or seed >= 0 else 0
        return np.array([high & 0xFFFFFFFF, seed & 0xFFFFFFFF], np.uint32)
    given = key
    if isinstance(key, jax.Array | np.ndarray):
        if is_typed_key(key):
            key = jax.random.key_data(key)
        elif key.shape == () and np.issubdtype(key.dtype, np.integer):
            return jax.random.PRNGKey(key) if is_traced(key) else key_words(int(key))
        if key.dtype == np.uint32 and key.shape in {(1,), (2,), (4,)}:
            key = key if is_traced(key) else np.asarray(key)
            if len(key) == 4:
                return fold(fold(key[:2], key[2]), key[3])
            return namespace(key).broadcast_to(key, (2,))
    came = f"an array of shape {given.shape}" if hasattr(given, "shape") else repr(given)
    raise TypeError(
        f"key must be one JAX PRNG key or an integer seed, but got {came}. "
        "Pass jax.random.key(0), and use jax.vmap for a batch of keys."
    )


def fold(key: Array, index: Array) -> Array:
    """An independent key for each `index`."""
    if namespace(key, index) is not np:
        # JAX's own gives the same words, in a loop that stops a chain of folds from being fused.
        typed = jax.random.wrap_key_data(key, impl="threefry2x32")
        return jax.random.key_data(jax.random.fold_in(typed, index))
    counter = np.array([0, index], np.uint32)
    return np.concatenate(threefry((key[0], key[1]), counter[:1], counter[1:]))


def split(key: Array, count: int) -> Array:
    """So many independent keys, in one kernel where each `fold` would take several."""
    counter = namespace(key).arange(count, dtype=np.uint32)
    return stored(namespace(key).stack(threefry((key[0], key[1]), counter + 1, counter), 1))


def to_uniform(words: tuple[Array, Array], dtype: Any) -> Array:
    """Uniform numbers strictly inside (0, 1), symmetric about one half."""
    # Unless they are stored, XLA copies the cipher into every kernel that reads them, and compiling
    # such a kernel can take exponential time.
    if dtype == np.float64:
        high, low = ((word >> 6).astype(np.int32).astype(dtype) for word in words)
        return stored((high * 2.0**26 + low + 0.5) * 2.0**-52)
    return stored(((words[0] >> 9).astype(np.int32).astype(dtype) + 0.5) * 2.0**-23)


def to_normal(uniforms: Array) -> Array:
    special = scipy.special if namespace(uniforms) is np else jax.scipy.special
    return math.sqrt(2) * special.erfinv(2 * uniforms - 1)


def to_quick_normal(uniforms: Array) -> Array:
    """As `to_normal`, with float32's accuracy and tails, in a third of float64's time."""
    if uniforms.dtype == np.float32:
        return to_normal(uniforms)
    centred = 2 * uniforms - 1
    rounded = centred.astype(np.float32).clip(2.0**-24 - 1, 1 - 2.0**-24)
    normals = math.sqrt(2) * jax.scipy.special.erfinv(rounded)
    return normals.astype(uniforms.dtype) + (centred - rounded)  # so that no two are tied


def uniform(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    counter = namespace(key).arange(math.prod(shape), dtype=np.uint32)
    return to_uniform(threefry((key[0], key[1]), counter, ~counter), dtype).reshape(shape)


def normal(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    return to_normal(uniform(key, shape, dtype))


def try_gamma(shape: Array, normal: Array, uniform: Array) -> tuple[Array, Array]:
    """One attempt at a Gamma(shape) draw, and whether it succeeded (Marsaglia and Tsang, 2000).

    For shape >= 1, over 95 % of attempts succeed. Failure does not depend on a chain's position,
    so dropping the move or the draw that needed it is exact, and saves a loop.
    """
    xp = namespace(normal)
    centre = shape - 1 / 3
    shift = normal * xp.sqrt(centre) / (3 * centre)  # XLA computes a true quotient only once
    root = 1 + shift
    cube = xp.where(root > 0, root, 1) ** 3
    bound = centre * (4.5 * shift**2 + 1 - cube + xp.log(cube))
    return centre * cube, (root > 0) & (xp.log(uniform) < bound)


def advance(count: Array, amount: Array) -> Array:
    """Add to a 64-bit count held as the uint32 words (high, low)."""
    xp = namespace(count, amount)
    low = count[1:] + xp.asarray(amount, np.uint32)
    return xp.concatenate([count[:1] + (low < count[1:]).astype(np.uint32), low])


def as_float(count: Array, dtype: Any) -> Array:
    """The value of a two-word count."""
    return count[0].astype(dtype) * 2.0**32 + count[1].astype(dtype)
