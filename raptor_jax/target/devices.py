"""Moving arrays between the host and a mesh that may span several processes."""

import contextlib
import zlib
from collections.abc import Iterator

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from raptor_jax.base.backend import Array, Tree, flatten
from raptor_jax.base.streams import is_typed_key


def spans_processes(mesh: Mesh | None) -> bool:
    return mesh is not None and len({device.process_index for device in mesh.devices.flat}) > 1


def place(mesh: Mesh | None, tree: Tree) -> Tree:
    """A copy on each device of the mesh, or on the default device."""
    if mesh is None:
        return jax.device_put(tree)

    def put(leaf: Array) -> Array:
        if is_typed_key(leaf):
            words = put(jax.random.key_data(leaf))
            return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
        array, sharding = np.asarray(leaf), NamedSharding(mesh, PartitionSpec())
        return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])

    return jax.tree.map(put, tree)


def in_step(mesh: Mesh | None, stage: str, inputs: Tree) -> Tree:
    """Process 0's inputs to a program. Every process does the same bookkeeping, so they agree."""
    if not spans_processes(mesh):
        return inputs
    form = repr((stage, [np.shape(leaf) for leaf in jax.tree.leaves(inputs)]))
    if np.ptp(multihost_utils.process_allgather(np.uint32(zlib.crc32(form.encode())))):
        raise RuntimeError(
            "All processes must take the same steps in warm-up, but they have parted. Make the "
            "same call in each, on machines of one kind with the same libraries."
        )
    return from_first_process(mesh, inputs)


def from_first_process(mesh: Mesh | None, tree: Tree) -> Tree:
    """Process 0's NumPy arrays, bit for bit. Every process waits here for the others."""
    if not spans_processes(mesh):
        return tree
    leaves, structure = flatten(jax.tree.map(np.asarray, tree))
    raw = [np.frombuffer(leaf.tobytes(), np.uint8) for leaf in leaves]
    shared = multihost_utils.broadcast_one_to_all(raw)
    return structure.unflatten(
        np.frombuffer(np.asarray(bytes_, np.uint8).tobytes(), leaf.dtype).reshape(leaf.shape)
        for bytes_, leaf in zip(shared, leaves, strict=True)
    )


@contextlib.contextmanager
def together(mesh: Mesh | None) -> Iterator[None]:
    """All processes leave the block together, and if one fails in it, none is left waiting."""
    if not spans_processes(mesh):
        yield
        return
    try:
        yield
    except Exception:
        multihost_utils.process_allgather(np.int32(1))
        raise
    for process in np.flatnonzero(multihost_utils.process_allgather(np.int32(0)))[:1]:
        raise ValueError(f"The checkpoint failed in process {process}: its error gives the cause.")
