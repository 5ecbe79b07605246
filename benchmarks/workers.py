"""Running a benchmark's tasks, each in a new process with no compilation cache.

A task is a dict of the keyword arguments of a function `measure`, except that "precision" sets
JAX's float type. Outcomes are appended to a file of JSON lines as they finish, where a task's last
line is the one that counts.

This module imports neither NumPy nor JAX: a worker must be pinned before they size their threads.
"""

import argparse
import json
import os
import queue
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from importlib import import_module
from pathlib import Path
from typing import Any

RESULTS = Path(__file__).parent / "results"

Task = dict[str, Any]
Row = dict[str, Any]


def parser_for(name: str, description: str | None) -> argparse.ArgumentParser:
    """A command line with the options that `run_tasks` reads."""
    parser = argparse.ArgumentParser(
        prog=f"python -m benchmarks.{name}",
        description=description,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--jobs", type=int, default=1, metavar="N", help="workers at once, each on its own core")
    add("--resume", action="store_true", help="reuse each task's last saved result, however old")
    add("--timeout", type=float, default=1800, metavar="SECONDS", help="for one worker")
    add("--output", type=Path, default=RESULTS / f"{name}.jsonl", help="the file of raw results")
    add("--stepped", action="store_true", help="run plain calls by the method of traced ones")
    return parser


def run_tasks(
    module: str, tasks: list[Task], options: argparse.Namespace, is_pinned: bool = True
) -> list[Row]:
    """Each task joined with what `module.measure` returned, or with a "failure" that says why not.

    Tasks start in the order given.
    """
    cores = available_cores()
    if not 1 <= options.jobs <= (len(cores) if is_pinned else 1):
        raise SystemExit(
            f"--jobs must be from 1 to {len(cores) if is_pinned else 1} here, but got "
            f"{options.jobs}. Workers that share a core would spoil each other's times."
        )
    tasks = [task | {"stepped": True} for task in tasks] if options.stepped else tasks
    options.output.parent.mkdir(parents=True, exist_ok=True)
    earlier = saved(options.output) if options.resume else {}
    late = _late(options.timeout)  # the only failure that would just recur
    outcomes = {name: old for name, old in earlier.items() if "failure" not in old or old == late}
    waiting = [task for task in tasks if name_of(task) not in outcomes]
    idle: queue.SimpleQueue[int] = queue.SimpleQueue()
    for core in cores[-options.jobs :]:
        idle.put(core)

    def run(number: int, task: Task) -> None:
        core, began = idle.get(), time.perf_counter()
        try:
            outcome = _launch(module, task, core if is_pinned else None, options.timeout)
        finally:
            idle.put(core)
        outcomes[name_of(task)] = outcome
        save(options.output, task, outcome)
        status = outcome.get("failure", f"{time.perf_counter() - began:.0f} s")
        print(f"[{number + 1}/{len(waiting)}] {name_of(task)}: {status}", file=sys.stderr)

    with ThreadPoolExecutor(options.jobs) as pool:
        list(pool.map(run, range(len(waiting)), waiting))
    return [task | outcomes[name_of(task)] for task in tasks]


def available_cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def name_of(task: Task) -> str:
    return " ".join(f"{key}={value}" for key, value in task.items())


def save(path: Path, task: Task, outcome: Row) -> None:
    with path.open("a", encoding="utf-8") as file:
        file.write(json.dumps({"task": task, "outcome": outcome}) + "\n")


def saved(path: Path, start: int = 0) -> dict[str, Row]:
    """Each task's last outcome from byte `start` on, by the task's name."""
    lines = path.read_bytes()[start:].splitlines() if path.exists() else []
    return {name_of(entry["task"]): entry["outcome"] for entry in map(json.loads, lines)}


def _late(timeout: float) -> Row:
    return {"failure": f"no answer in {timeout:g} s"}


def _launch(module: str, task: Task, core: int | None, timeout: float) -> Row:
    arguments = {key: value for key, value in task.items() if key != "precision"}
    environment = os.environ | {
        "JAX_ENABLE_COMPILATION_CACHE": "false",
        "JAX_ENABLE_X64": str(task["precision"] == "float64"),
    }
    try:
        process = subprocess.run(
            [sys.executable, "-m", "benchmarks.workers", json.dumps([module, arguments, core])],
            cwd=Path(__file__).parents[1],
            env=environment,
            capture_output=True,
            text=True,
            timeout=timeout,
        )
    except subprocess.TimeoutExpired:
        return _late(timeout)
    if process.returncode:
        print(process.stderr, file=sys.stderr)
        last_words = process.stderr.strip().rpartition("\n")[2]
        return {"failure": f"exit status {process.returncode}: {last_words}"}
    return json.loads(process.stdout.splitlines()[-1])


def _work(module: str, arguments: Task, core: int | None) -> None:
    if core is not None and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {core})
    is_stepped = arguments.pop("stepped", False)
    with import_module("benchmarks.stepped").stepping() if is_stepped else nullcontext():
        outcome = import_module(module).measure(**arguments)
    print("\n" + json.dumps(outcome, default=lambda array: array.tolist()))


if __name__ == "__main__":
    _work(*json.loads(sys.argv[1]))
