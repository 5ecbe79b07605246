"""Runs on a mesh, for tests to start as processes: JAX fixes its devices at start-up.

python mesh_run.py FOLDER [PORT PROCESS]

With PORT and PROCESS it is one of two processes on the loopback address. It prints JSON.
"""

import json
import re
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from checkpointed_run import sample

import raptor_jax as rj

MIXTURE = rj.Mixture([0.5, 0.5], [[-1.0, 0.0], [1.0, 0.0]], np.stack([np.eye(2)] * 2))
SHORT = {"num_chains": 16, "num_draws": 128, "effort": 0.05, "progress": False}
COLLECTIVE = re.compile(
    r"= (.*?) (?:all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)\S*\("
)


def normal(x):
    return -jnp.sum(x**2) / 2


def gap(ours, theirs):
    pairs = zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True)
    return max(float(np.abs(np.asarray(a, float) - np.asarray(b, float)).max()) for a, b in pairs)


def traffic(sampler, num_chains, mesh):
    """The shapes that cross between devices in the compiled program."""
    state = sampler.init(0, np.zeros((num_chains, 2)), MIXTURE)
    program = jax.jit(lambda state: rj.run(sampler, state, 64, mesh=mesh)).lower(state)
    return COLLECTIVE.findall(program.compile().as_text())


def adapt_in_many_dimensions(mesh):
    """Every device factors large covariances at the same moment. Returns the draws absorbed."""
    mixture = rj.Mixture([0.5, 0.5], np.eye(100)[:2], np.stack([np.eye(100)] * 2))
    sampler = rj.raptor(normal)
    state, _ = rj.run(sampler, sampler.init(0, np.zeros((128, 100)), mixture), 512, mesh=mesh)
    return int(state.adaptation.count[1])


def widths_of_calls(mesh):
    """The sizes of the batches that reach the density, in warm-up and after."""
    widths = set()

    def density(x):
        widths.add(len(x))
        return -(x**2) / 2

    rj.sample(0, rj.black_box(density, vectorized=True), 0.0, mesh=mesh, **SHORT)
    return sorted(widths)


def check_one_process(folder):
    explicit = jax.make_mesh((2, 2), ("a", "b"))
    automatic = jax.sharding.Mesh(jax.devices(), ("chains",))
    sampler = rj.rapt(normal, lambda x: x[0] > 0, mixed=True)
    state = sampler.init(0, np.zeros((8, 2)), MIXTURE)
    alone = rj.run(sampler, state, 64)
    found = {"traffic": [traffic(rj.raptor(normal), count, automatic) for count in (8, 800)]}
    for name, mesh in {"explicit": explicit, "automatic": automatic}.items():
        split = rj.run(sampler, state, 64, mesh=mesh)
        found[name] = gap(split, alone), len(split[1].position.addressable_shards[0].data)
        rj.run(sampler, split[0], 64, mesh=mesh)
    try:
        sample(None, num_chains=30, mesh=automatic)
    except ValueError as error:
        found["refusal"] = str(error)
    sample(folder, num_draws=50, mesh=explicit)
    found["widths"] = widths_of_calls(automatic)
    with jax.set_mesh(explicit):
        found["in_context"] = float(
            rj.sample(0, normal, np.zeros(2), mesh=explicit, **SHORT).draws.var()
        )
    value, error = rj.sample(
        0, normal, np.zeros(2), mesh=explicit, max_evaluations=3000
    ).log_evidence()
    found["budget"] = float((value - np.log(2 * np.pi)) / error)
    found["wide"] = adapt_in_many_dimensions(automatic)
    return found


def check_two_processes(folder):
    mesh = jax.make_mesh((jax.device_count(),), ("chains",))
    sampler = rj.raptor(normal)
    state, _ = rj.run(sampler, sampler.init(0, np.zeros((64, 2)), MIXTURE), 1024, mesh=mesh)
    covariance = np.asarray(state.global_covariance.addressable_data(0))
    sample(folder, num_draws=50, mesh=mesh)
    result = sample(folder, mesh=mesh)
    np.save(Path(folder).with_name(f"draws{jax.process_index()}"), result.draws["x"])
    try:
        sample(folder, key=1, mesh=mesh)
    except ValueError as error:
        return {"covariance": covariance.tolist(), "refusal": str(error)}


if __name__ == "__main__":
    folder, *cluster = sys.argv[1:]
    jax.config.update("jax_num_cpu_devices", 2 if cluster else 4)
    if cluster:
        address = f"127.0.0.1:{cluster[0]}"
        jax.distributed.initialize(
            address,
            2,
            int(cluster[1]),
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
        )
    print(json.dumps((check_two_processes if cluster else check_one_process)(folder)))
