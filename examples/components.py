"""Choose the number of normal components for a column of numbers, and plot them.

    python examples/components.py galaxies.txt --most 4 --plot components.png

The file has one number on each line, and may have a header. The model puts no order on its
components: the sampler finds that they can be exchanged, and its evidence counts every copy.

The priors take their units from the data. With s their deviation, a mean is N(their average, 2 s),
a component's deviation is log-normal about s / 3, and the shares are Dirichlet(2).
"""

import argparse
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot
from scipy import stats

import raptor_jax as rj

CURVES = 30  # draws that are plotted


def read_numbers(path: Path) -> np.ndarray:
    contents = path.read_bytes()
    text = contents.decode("utf-16" if contents[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    lines = [
        (n, x.partition("# ")[0].rstrip(",;").strip('" \t'))
        for n, x in enumerate(text.splitlines(), 1)
    ]
    numbers = []
    for index, (line, cell) in enumerate((n, x) for n, x in lines if x):
        try:
            numbers.append(float(cell))
        except ValueError:
            if index == 0 and any(map(str.isalpha, cell)):
                continue
            numbers.append(math.nan)
        if not math.isfinite(numbers[-1]):
            raise ValueError(f"line {line} is {cell!r}, which is not one finite number.")
    if len(set(numbers)) < 2:
        raise ValueError("a mixture needs two or more different numbers.")
    return np.array(numbers)


def fit(data: np.ndarray, size: int, num_draws: int) -> rj.Result:
    def log_likelihood(x: dict) -> jax.Array:
        terms = jax.scipy.stats.norm.logpdf(data[:, None], x["mean"][None], x["sd"][None])
        return jax.nn.logsumexp(terms + jnp.log(x.get("share", jnp.ones(1)))[None], 1).sum()

    units = np.full(size, data.std())
    prior = {"mean": stats.norm(data.mean(), 2 * units), "sd": stats.lognorm(0.75, scale=units / 3)}
    prior |= {"share": stats.dirichlet(np.full(size, 2.0))} if size > 1 else {}
    return rj.sample(0, log_likelihood, prior=prior, num_draws=num_draws)


def plot(data: np.ndarray, result: rj.Result, path: Path) -> None:
    """Each colour is one component. Without `folded`, every colour would be everywhere."""
    draws = {name: np.asarray(x)[:CURVES, -1] for name, x in result.folded().draws.items()}
    grid = np.linspace(data.min() - data.std() / 2, data.max() + data.std() / 2, 400)
    curves = draws.get("share", 1) * stats.norm.pdf(grid[:, None, None], draws["mean"], draws["sd"])
    figure, axes = pyplot.subplots(layout="constrained")
    axes.hist(data, "sqrt", density=True, color="0.85")
    for index in range(curves.shape[2]):
        axes.plot(grid, curves[..., index], color=f"C{index}", alpha=0.3, linewidth=1)
    axes.set(xlabel="value", ylabel="density")
    figure.savefig(path)
    pyplot.close(figure)


def main(argv: list[str] | None = None) -> dict[str, rj.Result]:
    parser = argparse.ArgumentParser(description="Choose a mixture's number of components.")
    parser.add_argument("file", type=Path, help="one number on each line")
    parser.add_argument("--most", type=int, default=4, choices=range(1, 11), metavar="K")
    parser.add_argument("--draws", type=int, default=250, help="from each chain")
    parser.add_argument("--plot", type=Path, default="components.png")
    options = parser.parse_args(argv)
    try:
        data = read_numbers(options.file)
    except (OSError, ValueError) as error:
        parser.error(f"{options.file}: {error}")
    if not options.plot.parent.is_dir():
        parser.error(f"the plot's folder, {options.plot.parent}, does not exist.")

    results = {f"K = {k}": fit(data, k, options.draws) for k in range(1, options.most + 1)}
    table = rj.compare(results)
    print(f"{table}\n\nWith {table['name'][0]}:\n\n{results[table['name'][0]]}")
    plot(data, results[table["name"][0]], options.plot)
    print(f"\nThe components are plotted in {options.plot}.")
    return results


if __name__ == "__main__":
    main()
