"""Moving arrays between the host and a mesh that may span several processes."""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from raptor_jax.base.backend import Tree, flatten
from raptor_jax.base.streams import is_typed_key
from raptor_jax.samplers.sharding import state_specs
from raptor_jax.samplers.state import State


def spans_processes(mesh: Mesh | None) -> bool:
    return mesh is not None and len({device.process_index for device in mesh.devices.flat}) > 1


def place(mesh: Mesh | None, data: Tree, state: State) -> tuple[Tree, State]:
    """Split the chains over the mesh, and copy everything else to each device."""
    if mesh is None:
        return jax.device_put((data, state))

    def put(spec: PartitionSpec, tree: Tree) -> Tree:
        def put_leaf(leaf: Tree) -> Tree:
            if isinstance(leaf, float):
                return leaf
            if is_typed_key(leaf):
                words = put_leaf(jax.random.key_data(leaf))
                return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
            array = np.asarray(leaf)
            sharding = NamedSharding(mesh, spec)
            return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])

        return jax.tree.map(put_leaf, tree)

    return put(PartitionSpec(), data), jax.tree.map(put, state_specs(mesh), state)


def fetch(tree: Tree) -> Tree:
    """Whole NumPy arrays, in every process."""
    if all(leaf.is_fully_addressable for leaf in jax.tree.leaves(tree)):
        return jax.tree.map(np.asarray, tree)
    return multihost_utils.process_allgather(tree, tiled=True)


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
