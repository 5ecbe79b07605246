"""The paper's seven figures, from the arrays of the studies."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import raptor_jax as rj
from benchmarks.paper.banana import BURN_IN, CURVE_EVERY, in_order
from benchmarks.paper.study import SAMPLERS
from examples import loh
from raptor_jax import plot

Arrays = Mapping[str, np.ndarray]


def save_figures(arrays: Mapping[str, Arrays], folder: Path) -> None:
    """Write a PNG for each figure whose study is in `arrays`."""
    for name, figure in _figures(arrays):
        figure.savefig(folder / f"{name}.png", dpi=100)


def _figures(arrays: Mapping[str, Arrays]) -> Iterator[tuple[str, Figure]]:
    yield "figure2_regions", _region_shapes()
    if arrays.get("illustration"):
        yield "figure1_banana", _illustration(arrays["illustration"])
    if arrays.get("banana"):
        yield "figure3_cdf_distance", _distances(arrays["banana"])
        yield "figure4_variance", _variances(arrays["banana"])
    if "draws" in arrays.get("loh", {}):
        yield "figure5_loh_draws", _loh_draws(arrays["loh"])
        yield "figure6_loh_traces", _loh_traces(arrays["loh"])
        yield "figure7_loh_slices", _loh_slices(arrays["loh"])


def _figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def _mixture(arrays: Arrays) -> rj.Mixture:
    return rj.Mixture(*(arrays[field] for field in rj.Mixture._fields))


def _illustration(arrays: Arrays) -> Figure:
    figure, mixture, names = _figure(10, 3.4), _mixture(arrays), ["$x_1$", "$x_2$"]
    left, middle, right = figure.subplots(1, 3, sharex=True, sharey=True)
    limits = (-32, 32), (-80, 25)
    x, y = np.meshgrid(*(np.linspace(*ends, 500) for ends in limits))
    density = jax.jit(jax.vmap(jax.vmap(rj.targets.banana(2).logdensity_fn)))(np.stack([x, y], -1))
    left.contourf(x, y, density, [-4.6, -2.3, -0.7, 0], cmap="Greys", vmin=-7)
    left.set(title="Target", xlabel=names[0], xlim=limits[0], ylim=limits[1])
    plot.scatter(arrays["draws"], modes=mixture.region(arrays["draws"]), names=names, ax=middle)
    plot.regions(mixture, limits=limits, ax=right)
    plot.ellipses(mixture, names=names, ax=right)
    middle.set(title="Draws, by region", ylabel="")
    right.set(title="Final mixture and its regions", ylabel="")
    left.set_ylabel(names[1])
    return figure


def _region_shapes() -> Figure:
    figure = _figure(10, 3.4)
    cases = {
        "Different means, equal variances": (1.5, 1.0),
        "Different means, different variances": (1.5, 2.5),
        "Equal means, different variances": (0.0, 4.0),
    }
    for ax, (title, (shift, ratio)) in zip(figure.subplots(1, 3), cases.items(), strict=True):
        means = shift * np.array([[-1.0, -1.0], [1.0, 1.0]])
        mixture = rj.Mixture(np.full(2, 0.5), means, np.array([np.eye(2), ratio * np.eye(2)]))
        plot.regions(mixture, limits=((-6, 6), (-6, 6)), ax=ax)
        plot.ellipses(mixture, mass=0.5, names=["$x_1$", "$x_2$"], ax=ax)
        ax.set(title=title, aspect="equal")
    return figure


def _curves(arrays: Arrays, kind: str) -> dict[str, np.ndarray]:
    return {name: arrays[f"{name}_{kind}"] for name in SAMPLERS if f"{name}_{kind}" in arrays}


def _distances(arrays: Arrays) -> Figure:
    figure = _figure(6, 3.8)
    plot.cdf_distance(_curves(arrays, "cdf_distance"), every=CURVE_EVERY, ax=figure.subplots())
    return figure


def _variances(arrays: Arrays) -> Figure:
    figure = _figure(6, 3.8)
    ax = figure.subplots()
    for name, curves in _curves(arrays, "variance").items():
        ax.plot(CURVE_EVERY * np.arange(1, curves.shape[1] + 1), curves.mean(axis=0), label=name)
    ax.axhline(100, color="black", linewidth=0.8, label="exact")
    ax.axvline(BURN_IN, color="grey", linestyle=":", label="end of burn-in")
    ax.set(xlabel="step", ylabel="mean estimate of the variance of $x_1$")
    ax.legend(frameon=False, loc="lower right", ncols=3)
    return figure


def _loh_draws(arrays: Arrays) -> Figure:
    figure, draws = _figure(5, 4.5), arrays["draws"]
    ax = plot.scatter(
        draws, (1, 2), modes=draws[..., 1] > 0.5, names=loh.NAMES, ax=figure.subplots()
    )
    ax.set(xlim=(0, 1), ylim=(0, 1))
    return figure


def _loh_traces(arrays: Arrays) -> Figure:
    figure, draws = _figure(10, 3), arrays["draws"]
    ax = figure.subplots()
    chains = range(len(draws))
    plot.traces(draws, "pi1", chains=chains, modes=draws[..., 1] > 0.5, names=loh.NAMES, ax=ax)
    ax.axhline(0.5, color="black", linestyle=":")
    return figure


def _loh_slices(arrays: Arrays) -> Figure:
    figure, mixture = _figure(10, 3.6), _mixture(arrays)
    mixture = in_order(mixture, 1)
    points = {
        "region 1": mixture.means[0],
        "region 2": mixture.means[1],
        "the whole space": mixture.marginal_mean(),
    }
    for ax, (title, point) in zip(figure.subplots(1, 3), points.items(), strict=True):
        plot.regions(
            mixture,
            ("pi1", "pi2"),
            point=point,
            limits=((-6, 6), (-6, 6)),
            constrain=loh.constrain,
            names=loh.NAMES,
            ax=ax,
        )
        ax.set(title=f"At the mean of {title}", aspect="equal")
    return figure
