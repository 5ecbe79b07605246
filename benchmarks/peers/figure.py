"""The comparison as a plot of error against time."""

from pathlib import Path

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from benchmarks.peers.samplers import PACKAGES
from benchmarks.peers.scores import Scores

_MARKERS = "osD^vPX"


def save_figure(scores: Scores, path: Path) -> None:
    """A panel for each target, where each sampler is a line from its warm time to its cold."""
    num_columns = min(3, len(scores))
    num_rows = -(-len(scores) // num_columns)
    figure = Figure((max(7, 3.4 * num_columns), 2.6 * num_rows + 0.9), layout="constrained")
    handles = {}
    for number, (target, samplers) in enumerate(scores.items()):
        axes = figure.add_subplot(num_rows, num_columns, number + 1)
        for sampler, score in samplers.items():
            index = list(PACKAGES).index(sampler)
            style = {"color": f"C{index}", "marker": _MARKERS[index]}
            axes.plot([score.warm, score.cold], [score.mean_error] * 2, mfc="white", lw=1, **style)
            (handles[sampler],) = axes.plot(score.cold, score.mean_error, ls="", **style)
        axes.set(title=target, xscale="log", yscale="log", xlabel="seconds", ylabel="mean error")
        for axis, limit in ((axes.xaxis, axes.set_xlim), (axes.yaxis, axes.set_ylim)):
            low, high = np.log10(axis.get_view_interval())
            limit(10 ** np.floor(low), 10 ** np.ceil(high))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(ticker.NullFormatter())
        axes.grid(alpha=0.3)
    figure.suptitle("Filled: first call. Hollow: second call. Lower left is better.")
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=7, frameon=False)
    figure.savefig(path, dpi=130)
