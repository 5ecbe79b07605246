"""`rj.sample` and `rj.run` beside BlackJAX, on whatever device JAX finds.

Whole runs are set beside tempered SMC, at the default width and at one that suits an accelerator.
Everything runs in this process, which may use all the cores. It needs no data files.
"""

import argparse
import functools
import warnings

import jax
import numpy as np

import raptor_jax as rj
from benchmarks import cases, measures, step_speed
from benchmarks.case import Case, pooled
from benchmarks.peers.samplers import Draws, smc
from benchmarks.tables import table

WIDE = 4096


def _ours(case: Case, num_chains: int, num_draws: int, seed: int) -> Draws:
    result = case.sample(seed, num_chains=num_chains, num_draws=num_draws)
    return Draws(result.draws, result.num_evaluations)


def compare(name: str, seeds: int) -> list[list]:
    case, rows = cases.BOXED[name](), []
    samplers = {
        "raptor_jax, 128 chains": functools.partial(_ours, case, 128, 1000),
        f"raptor_jax, {WIDE:,} chains": functools.partial(_ours, case, WIDE, 128),
        f"smc, {smc.NUM_PARTICLES:,} particles": smc.prepare(case, 1),
        f"smc, {8 * smc.NUM_PARTICLES:,} particles": smc.prepare(case, 8),
    }
    for sampler, run in samplers.items():
        draws, seconds = zip(*(measures.timed(run, seed) for seed in range(seeds)), strict=True)
        found = (case.estimates(pooled(each.positions), each.weights) for each in draws)
        error = measures.root_mean_square(
            [measures.errors(x, case.answers())["mean"] for x in found]
        )
        clocks = seconds[0], float(np.median(seconds[1:]))
        rows.append(
            [name, sampler, error, *clocks, *(measures.efficiency(error, s) for s in clocks)]
        )
    return rows


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.device", description=__doc__)
    parser.add_argument(
        "--targets", nargs="+", choices=cases.BOXED, default=["forty_modes", "banana", "shells"]
    )
    parser.add_argument("--seeds", type=int, default=4, help="at least 2: the first call is cold")
    options = parser.parse_args(argv)
    if options.seeds < 2:
        parser.error(f"--seeds must be at least 2, but got {options.seeds}.")
    warnings.simplefilter("ignore", rj.SamplingWarning)
    device = jax.devices()[0]
    print(f"{device.device_kind} ({device.platform}), JAX {jax.__version__}\n")
    rows = [
        row for name in cases.available(options.targets) for row in compare(name, options.seeds)
    ]
    header = [
        "target",
        "sampler",
        "mean error",
        "cold s",
        "warm s",
        "cold efficiency",
        "warm efficiency",
    ]
    print(table("Whole runs", header, rows) + "## Time per step\n")
    step_speed.main()


if __name__ == "__main__":
    main()
