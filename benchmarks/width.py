"""What an accelerator would wait for: density batches in sequence, and round trips to the host.

A batch is one evaluation of the density, or of its gradient, at a whole population. A round trip
is one wait of the host for the device's outputs. Both are counts, so they hold for any device.
The programs run here as they would on an accelerator. Every width keeps as many draws in all.
"""

import collections
import contextlib
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np

from benchmarks import accuracy, cases
from benchmarks.judging import judge
from benchmarks.measures import root_mean_square
from benchmarks.tables import failures, table
from benchmarks.workers import Row, parser_for, run_tasks
from raptor_jax.draw import chains as sending
from raptor_jax.engine import stepping
from raptor_jax.engine.programs import Course
from raptor_jax.fit import plan
from raptor_jax.target import compiling

NUM_DRAWS = 2**17


@contextlib.contextmanager
def counting(is_on_cpu: bool = False) -> Iterator[collections.Counter]:
    """Counts the "trips" of whole calls, those of "burn-in", and the "batches" of warm-ups."""
    counts: collections.Counter = collections.Counter()
    fetch, run_batches, burn_in = compiling.fetch, compiling.run_batches, plan.from_ordinary_starts

    def counted_fetch(tree: Any) -> Any:
        counts["trips"] += 1
        return fetch(tree)

    def counted_batches(*requests: compiling.Batches) -> list:
        outputs = run_batches(*requests)
        for request, output in zip(requests, outputs, strict=True):
            counts["batches"] += _batches(request.arguments, request.stacks, output)
        return outputs

    def counted_steps(slopes: Callable, *inputs: Any) -> Any:
        def counted_slopes(*batch: Any) -> Any:
            counts["batches"] += 1
            return slopes(*batch)

        return stepping.send_steps(counted_slopes, *inputs)

    def counted_burn_in(*inputs: Any) -> Any:
        counts["burn-in"] -= counts["trips"]
        mode = burn_in(*inputs)
        counts["burn-in"] += counts["trips"]
        return mode

    with (
        mock.patch.object(plan, "from_ordinary_starts", counted_burn_in),
        mock.patch.object(compiling, "fetch", counted_fetch),
        mock.patch("raptor_jax.engine.job.is_on_cpu", lambda: is_on_cpu),
        mock.patch("raptor_jax.engine.binding.send_steps", counted_steps),
        mock.patch.object(stepping, "fetch", counted_fetch),
        mock.patch.object(sending, "fetch", counted_fetch),
        mock.patch("raptor_jax.engine.binding.run_batches", counted_batches),
    ):
        yield counts


def _batches(arguments: Callable[..., tuple], stacks: tuple, output: Any) -> int:
    inputs = arguments(*(stack[0] for stack in stacks))
    if isinstance(inputs[-1], Course):
        *_, length, _, _, course = inputs
        gradients = output[1].tally[:, 0, 0].sum() / 3
        return int(len(stacks[0]) * length * course.stride + gradients)
    is_climb = isinstance(output, tuple) and output[-1].ndim == 1
    return int(output[-1].sum()) if is_climb else len(stacks[0])


def measure(target: str, chains: int, seeds: int) -> Row:
    runs = []
    for seed in range(seeds):
        options = {"num_chains": chains, "num_draws": NUM_DRAWS // chains}
        with counting() as counts:
            runs.append(judge(accuracy.case_named(target, seed), seed, options) | counts)
    return {"runs": runs}


def main(argv: list[str] | None = None) -> None:
    parser = parser_for("width", __doc__)
    add = parser.add_argument
    add(
        "--targets",
        nargs="+",
        choices=cases.CASES,
        default=["loh", "demo", "banana", "two_scales_20", "sensors_4"],
    )
    add("--chains", nargs="+", type=int, default=[128, 4096])
    add("--seeds", type=int, default=5)
    options = parser.parse_args(argv)
    tasks = [
        {"target": target, "chains": chains, "seeds": options.seeds, "precision": "float32"}
        for target in cases.available(options.targets)
        for chains in options.chains
    ]
    rows, lines, first = run_tasks("benchmarks.width", tasks, options), [], {}
    for row in (row for row in rows if "failure" not in row):
        runs = row["runs"]
        batches, trips, calls = (
            float(np.mean([run[k] for run in runs])) for k in ("batches", "trips", "calls")
        )
        lines.append(
            [
                *(row["target"], row["chains"], batches),
                batches / first.setdefault(row["target"], batches),
                *(trips, max(run["trips"] for run in runs), calls / 1e6),
                f"{sum(run['right'] for run in runs)}/{len(runs)}",
                sum(bool(run["warnings"]) for run in runs),
                root_mean_square([run["errors"]["mean"] for run in runs]),
            ]
        )
    header = ["target", "chains", "warm-up's batches", "as a share", "round trips", "most"]
    header += ["million calls", "right", "warned", "mean error"]
    print(table("Width", header, lines) + failures(rows, ["target", "chains"]), end="")


if __name__ == "__main__":
    main()
