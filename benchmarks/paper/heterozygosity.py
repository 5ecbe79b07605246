"""Table 5, and the data of Figures 5 to 7: the loss-of-heterozygosity posterior."""

from collections.abc import Callable
from functools import partial

import numpy as np
from jax import Array

import raptor_jax as rj
from benchmarks.paper.study import Report, Settings, estimate, replicate, table
from benchmarks.posteriors import data_path
from examples import loh

# The paper has one run. Repeating it gives standard errors.
NUM_REPLICATIONS = 20
BUILDERS: dict[str, Callable[..., rj.Sampler]] = {
    "RAPTOR": rj.raptor,
    "RAPT": partial(rj.rapt, region_fn=lambda x: x[1] > 0),
}
PARTS = ("pi1 < 0.5", "pi1 > 0.5", "whole space")
# The means of eta, pi1, pi2 and gamma in the paper's region 1, its region 2 and the whole space.
PUBLISHED = {
    "RAPTOR": (
        (0.917, 0.227, 0.768, 12.187),
        (0.042, 0.949, 0.238, -13.249),
        (0.840, 0.276, 0.690, 10.336),
    ),
    "RAPT": (
        (0.897, 0.229, 0.714, 15.661),
        (0.079, 0.863, 0.237, -14.796),
        (0.838, 0.275, 0.679, 13.435),
    ),
}


def study(key: Array, settings: Settings) -> Report:
    try:
        target = rj.targets.loh(*loh.read_counts(data_path("loh.dat")))
    except FileNotFoundError as error:
        return Report(f"Table 5 and Figures 5 to 7 were skipped. {error}\n", {})
    assert target.mode_of and target.mode_means is not None and target.mode_weights is not None
    count = settings.replications(NUM_REPLICATIONS)
    names = [name for name in BUILDERS if name in settings.samplers]
    means, traffic, arrays = {}, [], {}
    for name in names:
        run = partial(
            loh.sample, target=target, build=BUILDERS[name], adapt_every=settings.adapt_every
        )
        mixture, trace = replicate(run, key, count)
        modes = target.mode_of(trace.position)
        parts = (modes == 0, modes == 1, modes >= 0)
        means[name] = np.stack([_mean_where(trace.position, part) for part in parts], axis=1)
        agreement = np.mean(trace.region == modes, axis=(1, 2))
        figures = (
            trace.is_accepted.mean(axis=(1, 2)),
            np.count_nonzero(np.diff(modes), axis=2).mean(axis=1),
            modes.mean(axis=(1, 2)),
            np.maximum(agreement, 1 - agreement),
        )
        low, high = figures[2].min(), figures[2].max()
        cells = [estimate(values) for values in figures]
        traffic.append([name, *cells[:3], f"{low:.3f} to {high:.3f}", cells[3]])
        arrays[f"{name}_means"] = means[name]
        if name == "RAPTOR":
            arrays |= {"draws": trace.position[0], "regions": trace.region[0]}
            arrays |= {field: part[0] for field, part in mixture._asdict().items()}

    exact = np.vstack([target.mode_means, np.asarray(target.mean)])
    rows = []
    for part, parameter in np.ndindex(exact.shape):
        rows.append([PARTS[part], loh.NAMES[parameter], f"{exact[part, parameter]:.4f}"])
        for name in names:
            published = PUBLISHED[name][part][parameter]
            rows[-1] += [f"{published:.3f}", estimate(means[name][:, part, parameter])]
    header = [cell for name in names for cell in (f"{name}, paper", "ours")]
    text = table(f"Table 5, {count} replications:", ["part", "mean", "quadrature", *header], rows)
    header = ["sampler", "acceptance rate", "switches per chain"]
    header += [f"weight of pi1 > 0.5 (exactly {target.mode_weights[1]:.4f})", "its range"]
    header += ["draws whose region is their mode"]
    return Report(text + table("Traffic between the modes:", header, traffic), arrays)


def _mean_where(draws: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Each replication's mean of some draws; NaN if it has none."""
    totals = draws.sum(axis=(1, 2), where=inside[..., None], dtype=float)
    with np.errstate(invalid="ignore"):
        return totals / inside.sum(axis=(1, 2))[:, None]
