"""The comparison as a plot of error against calls."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from benchmarks.costly.peers import PEERS
from benchmarks.costly.report import curves, peer_points
from benchmarks.workers import Row

_COLUMNS = 5


def save_figure(ours: list[Row], theirs: list[Row], path: Path) -> None:
    found, handles = curves(ours), {}
    num_rows = max(-(-len(found) // _COLUMNS), 1)
    figure = Figure((2.5 * _COLUMNS, 2.3 * num_rows + 0.5), layout="constrained")
    for number, (target, curve) in enumerate(found.items(), 1):
        axes = figure.add_subplot(num_rows, _COLUMNS, number, sharey=next(iter(figure.axes), None))
        (handles["raptor_jax"],) = axes.plot(*list(zip(*curve, strict=True))[:2], "o-")
        for name, peer in peer_points(theirs, target).items():
            index = list(PEERS).index(name)
            (handles[name],) = axes.plot(*peer[:2], "sD^"[index], color=f"C{index + 1}")
        axes.set(title=target, xscale="log", yscale="log", xlabel="calls", ylabel="mean error")
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.3)
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=100)
