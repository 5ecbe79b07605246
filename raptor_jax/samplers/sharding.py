"""Splitting the chains over the devices of a mesh."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from raptor_jax.base.backend import Array, Tree
from raptor_jax.samplers.state import State


def check_mesh(mesh: Any, num_chains: int) -> None:
    if mesh is None:
        return
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, but got {type(mesh).__name__}. Build one with "
            'jax.make_mesh((jax.device_count(),), ("chains",)).'
        )
    if num_chains % mesh.size:
        raise ValueError(
            f"The number of chains must be a multiple of the mesh's {mesh.size} devices, but got "
            f"{num_chains}. Use {-(-num_chains // mesh.size) * mesh.size} chains."
        )


def state_specs(mesh: Mesh) -> State:
    """The chains are split over all the mesh's axes; the rest is on every device."""
    split, shared = PartitionSpec(mesh.axis_names), PartitionSpec()
    specs: list[Any] = [shared, shared, split, split, shared, shared]
    return State(*specs)


def split_chains(
    function: Callable[..., tuple[State, Tree]], mesh: Mesh | None, state: State, *shared: Tree
) -> tuple[State, Tree]:
    """Call `function(state, axes, *shared)` on each device's chains.

    It returns a state, and arrays whose leading axis is the chain.
    """
    if mesh is None:
        return function(state, (), *shared)
    specs = state_specs(mesh)
    in_specs = specs, *[PartitionSpec()] * len(shared)
    inputs = state, *shared
    if AxisType.Explicit in mesh.axis_types:
        inputs = jax.tree.map(
            lambda spec, part: jax.reshard(part, NamedSharding(mesh, spec)), in_specs, inputs
        )
    return jax.shard_map(
        lambda state, *shared: function(state, mesh.axis_names, *shared),
        mesh=mesh,
        in_specs=in_specs,
        out_specs=(specs, specs.position),
        check_vma=False,
    )(*inputs)


def split_and_gather(
    function: Callable[..., tuple[Tree, Tree]],
    mesh: Mesh | None,
    axis: int,
    split: Tree,
    *shared: Tree,
) -> tuple[Tree, Tree]:
    """Call `function(part, axes, *shared)` on each device's part of `split`, along `axis`.

    It returns arrays that are split likewise, and arrays that all devices agree on. Every device
    holds all the inputs and all the outputs, so the code around need not know of the mesh.
    """
    if mesh is None:
        return function(split, (), *shared)

    def cut(leaf: Array) -> Array:
        width = leaf.shape[axis] // mesh.size
        return lax.dynamic_slice_in_dim(leaf, lax.axis_index(mesh.axis_names) * width, width, axis)

    def gather(leaf: Array) -> Array:
        return lax.all_gather(leaf, mesh.axis_names, axis=axis % leaf.ndim, tiled=True)

    def on_device(split: Tree, *shared: Tree) -> tuple[Tree, Tree]:
        parts, common = function(jax.tree.map(cut, split), mesh.axis_names, *shared)
        return jax.tree.map(gather, parts), common

    whole, inputs = PartitionSpec(), (split, *shared)
    if AxisType.Explicit in mesh.axis_types:
        inputs = jax.reshard(inputs, NamedSharding(mesh, whole))
    return jax.shard_map(on_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)(
        *inputs
    )
