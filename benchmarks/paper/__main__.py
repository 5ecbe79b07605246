"""Reproduce the paper's tables and figures: python -m benchmarks.paper [--quick]."""

import argparse
import time
from importlib.util import find_spec
from pathlib import Path

import jax
import numpy as np

from benchmarks.paper import banana, heterozygosity, mixture
from benchmarks.paper.study import SAMPLERS, Settings

STUDIES = {
    "mixture": mixture.study,
    "banana": banana.study,
    "illustration": banana.illustration,
    "loh": heterozygosity.study,
}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a twentieth of the replications")
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=SAMPLERS)
    parser.add_argument(
        "--adapt-every",
        type=int,
        default=Settings().adapt_every,
        metavar="STEPS",
        help="steps between updates of the mixture (default: %(default)s; the paper: 1)",
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=Path(__file__).parents[1] / "results/paper")
    options = parser.parse_args(argv)
    settings = Settings(20 if options.quick else 1, options.samplers, options.adapt_every)
    options.output.mkdir(parents=True, exist_ok=True)

    text, arrays = "", {}
    for number, (name, study) in enumerate(STUDIES.items()):
        if name in options.studies:
            began = time.perf_counter()
            report = study(jax.random.fold_in(jax.random.key(options.seed), number), settings)
            print(f"{report.text}[{name}: {time.perf_counter() - began:.0f} s]\n", flush=True)
            text, arrays[name] = text + report.text, report.arrays
            np.savez(options.output / f"{name}.npz", allow_pickle=False, **report.arrays)
    (options.output / "tables.md").write_text(text, encoding="utf-8")

    if find_spec("matplotlib") is None:
        print('The figures were skipped. For them, pip install "matplotlib".')
    else:
        from benchmarks.paper.figures import save_figures

        save_figures(arrays, options.output)
    print(f"The results are in {options.output}.")


if __name__ == "__main__":
    main()
