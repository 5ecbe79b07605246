"""Splitting the chains over the devices of a mesh."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from raptor_jax.base.backend import Tree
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
