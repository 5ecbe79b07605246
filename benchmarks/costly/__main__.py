"""`rj.sample` at several budgets beside nautilus, pocoMC and dynesty, none with a gradient.

Every run is in float64 on one core. The peers must be installed and named, and take minutes to
hours a run. Each outcome is saved as it ends, and --resume runs only those that are missing.
"""

from argparse import Namespace
from importlib.util import find_spec

from benchmarks.cases import available
from benchmarks.costly.likelihoods import GENERATED, NAMED, case_of
from benchmarks.costly.peers import PEERS
from benchmarks.costly.report import report
from benchmarks.tables import failures
from benchmarks.workers import Row, parser_for, run_tasks

THOUSANDS = {
    "loh": [2, 4, 8, 16],
    "egg_box": [2, 4, 8, 16],
    "sensors_4": [32, 64, 128],
    "orbit": [32, 64, 128, 256],
    "log_gamma_10": [16, 32, 64],
    "rosenbrock_10": [32, 64, 128, 256],
    **{name: [4, 8, 16, 32, 64] for name in GENERATED},
    "generated": [32, 100],
}
"""Our budgets. The family "generated" is judged for its honesty alone, one member a seed."""
HELD_OUT = 4000


def main(argv: list[str] | None = None) -> None:
    parser = parser_for("costly", __doc__)
    add = parser.add_argument
    add("--peers", nargs="*", choices=PEERS, default=[])
    add("--targets", nargs="+", choices=THOUSANDS, default=[*NAMED, *GENERATED, "generated"])
    add("--calls", type=float, default=4e5, help="for each target and budget, shared among seeds")
    add("--peer-seeds", type=int, default=3, metavar="COUNT")
    options = parser.parse_args(argv)
    if missing := [peer for peer in options.peers if find_spec(peer) is None]:
        parser.error(f"{missing[0]} is missing. Run: pip install nautilus-sampler pocomc dynesty")

    targets = available(options.targets, {x: lambda x=x: case_of(x) for x in options.targets})
    tasks = [
        {"target": target, "budget": 1000 * size, "precision": "float64"}
        | {"seeds": _seeds(target, 1000 * size, options.calls)}
        for target in targets
        for size in THOUSANDS[target]
    ]
    ours = run_tasks("benchmarks.costly.our_trial", tasks, options)
    theirs = run_peers([target for target in targets if target != "generated"], options)
    lost = failures(ours, ["target", "budget"]) + failures(theirs, ["target", "sampler", "seed"])
    ours, theirs = ([row for row in rows if "failure" not in row] for rows in (ours, theirs))
    print(report(ours, theirs) + lost, end="")
    if ours and find_spec("matplotlib"):
        from benchmarks.costly.figure import save_figure

        save_figure(ours, theirs, path := options.output.with_suffix(".png"))
        print(f"The plot is in {path}.")


def run_peers(targets: list[str], options: Namespace) -> list[Row]:
    """Seed by seed. A peer that fails on a target is not given its later seeds."""
    pairs = [{"sampler": peer, "target": target} for peer in options.peers for target in targets]
    rows: list[Row] = []
    for seed in range(options.peer_seeds):
        tasks = [pair | {"seed": seed, "precision": "float64"} for pair in pairs]
        latest = run_tasks("benchmarks.costly.peer_trial", tasks, options)
        pairs = [pair for pair, row in zip(pairs, latest, strict=True) if "failure" not in row]
        rows += latest
    return rows


def _seeds(target: str, budget: int, calls: float) -> list[int]:
    if target == "generated":
        return list(range(HELD_OUT, HELD_OUT + 100))
    if (target, budget) == ("loh", 16_000):
        return list(range(100, 200))  # enough to count how often the small mode is lost
    calls /= 4 if target in GENERATED else 1
    return list(range(100, 100 + min(max(round(calls / budget), 2), 20)))


if __name__ == "__main__":
    main()
