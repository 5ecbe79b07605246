"""Whether it pays to split the chains over CPU cores, with `mesh=` on virtual devices.

Every run has a new process. One device runs on one core, and then on all of them, which XLA uses by
itself for large arrays. The cheap density is two Gaussians in 5 dimensions. The costly one is the
same, read through a sum over 20,000 rows.
"""

import functools
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

import raptor_jax as rj
from benchmarks import cases
from benchmarks.measures import timed
from benchmarks.tables import failures, table
from benchmarks.workers import Row, available_cores, parser_for, run_tasks

NUM_CHAINS = 128
NUM_STEPS = {"cheap": 16_384, "costly": 128}


def _run(case: cases.Case, dimension: int, num_steps: int, mesh: Mesh | None) -> Callable:
    identity = np.eye(dimension)
    mixture = rj.Mixture([0.5, 0.5], 0 * identity[:2], np.stack([identity / 100, identity]))
    positions = np.random.default_rng(0).normal(0, 0.1, (NUM_CHAINS, dimension))
    sampler = rj.raptor(case.logdensity_fn)
    state = sampler.init(jax.random.key(0), positions, mixture)
    return functools.partial(rj.run, sampler, state, num_steps, mesh=mesh)


def _costly(logdensity_fn: Callable, x: jax.Array) -> jax.Array:
    """Over a whole period, the sines add up to nothing."""
    phases = np.linspace(0, 2 * np.pi, 20_000, endpoint=False)
    return logdensity_fn(x) + jnp.sin(x.sum() + phases).mean()


def measure(
    function: str, density: str, devices: int, repeats: int, is_pinned: bool = False
) -> Row:
    """`is_pinned` only tells two tasks apart: the worker does the pinning."""
    jax.config.update("jax_num_cpu_devices", devices)
    warnings.simplefilter("ignore", rj.SamplingWarning)
    mesh = Mesh(np.array(jax.devices("cpu")), ("chains",)) if devices > 1 else None
    case, dimension = cases.from_target(rj.targets.two_scales(5)), 5
    if density == "costly":
        case = case._replace(logdensity_fn=functools.partial(_costly, case.logdensity_fn))
    if function == "run":
        call = _run(case, dimension, NUM_STEPS[density], mesh)
    else:
        call = functools.partial(case.sample, 0, num_chains=NUM_CHAINS, num_draws=256, mesh=mesh)
    cold, *warm = (timed(call)[1] for _ in range(1 + repeats))
    return {"cold": cold, "warm": min(warm)}


def main(argv: list[str] | None = None) -> None:
    parser = parser_for("cores", __doc__)
    add = parser.add_argument
    add("--devices", type=int, default=2, help=f"a divisor of the {NUM_CHAINS} chains")
    add("--functions", nargs="+", choices=["run", "sample"], default=["run", "sample"])
    add("--densities", nargs="+", choices=NUM_STEPS, default=list(NUM_STEPS))
    add("--repeats", type=int, default=3, help="the fastest of this many warm calls counts")
    add("--precision", choices=["float32", "float64"], default="float64")
    options = parser.parse_args(argv)
    shared = {"repeats": options.repeats, "precision": options.precision}
    tasks = [
        {"function": function, "density": density, "devices": devices, **shared}
        for function in options.functions
        for density in options.densities
        for devices in (1, options.devices)
    ]
    alone = run_tasks(
        "benchmarks.cores", [task | {"is_pinned": True} for task in tasks[::2]], options
    )
    rows = run_tasks("benchmarks.cores", tasks, options, is_pinned=False)
    header = ["function", "density", "warm s, one core", "all cores", "with mesh"]
    header += ["speed-up on one core", "on all cores"]
    lines = []
    for runs in zip(alone, rows[::2], rows[1::2], strict=True):
        one, every, split = (run.get("warm", np.nan) for run in runs)
        lines.append(
            [
                f"rj.{runs[0]['function']}",
                runs[0]["density"],
                one,
                every,
                split,
                one / split,
                every / split,
            ]
        )
    title = f"{NUM_CHAINS} chains on {options.devices} devices, {options.precision}; "
    title += f"cores available: {len(available_cores())}"
    print(table(title, header, lines) + failures(rows, ["function", "density", "devices"]), end="")


if __name__ == "__main__":
    main()
