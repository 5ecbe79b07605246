"""One run over all the devices of a cluster, warm-up included, with a shared checkpoint.

Start one copy on each machine. Under Slurm or Open MPI, JAX finds the others by itself:

    srun python examples/cluster.py RUN_FOLDER

Anywhere else, give each copy the coordinator's address, the number of copies, and its own number:

    python examples/cluster.py RUN_FOLDER --coordinator 127.0.0.1:8476 --processes 2 --process 0
"""

import argparse

import jax

import raptor_jax as rj


def main() -> None:
    parser = argparse.ArgumentParser(description="Sample across processes.")
    parser.add_argument("checkpoint", help="a folder that every process can see")
    parser.add_argument("--coordinator", help="HOST:PORT of process 0")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--process", type=int)
    parser.add_argument("--draws", type=int, default=1000)
    options = parser.parse_args()

    jax.distributed.initialize(
        options.coordinator,
        options.processes,
        options.process,
        cluster_detection_method="deactivate" if options.coordinator else None,
        coordinator_bind_address=options.coordinator,  # by default it listens on every interface
    )
    mesh = jax.make_mesh((jax.device_count(),), ("chains",))
    target = rj.targets.gaussian_mixture(weight=0.7)
    result = rj.sample(
        0,
        target.logdensity_fn,
        bounds=target.bounds,
        num_chains=64 * mesh.size,
        num_draws=options.draws,
        checkpoint=options.checkpoint,
        mesh=mesh,
    )
    if jax.process_index() == 0:
        print(result)


if __name__ == "__main__":
    main()
