"""What the plots draw, read back from their artists."""

import subprocess
import sys

import numpy as np
import pytest
from quick_compilation import quick_compilation  # noqa: F401
from scipy import stats
from shown_result import shown_result

import raptor_jax as rj
from raptor_jax import plot

plt = pytest.importorskip("matplotlib.pyplot")

COVARIANCE = np.array([[1.0, 0.3, 0.5], [0.3, 2.0, 0.0], [0.5, 0.0, 1.0]])
MIXTURE = rj.Mixture(
    np.array([0.7, 0.0, 0.3]),
    np.array([[-2.0, 0, 1], [0, 0, 0], [2, 1, -1]]),
    np.array([COVARIANCE, np.eye(3), np.eye(3) / 2]),
)
DRAWS = np.random.default_rng(0).normal(size=(5, 40, 3))
MODES = (DRAWS[..., 0] > 0).astype(int)


NAMES = ["a", "b[0]", "b[1]"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_ellipses_hold_their_mass_on_the_users_scale_and_skip_empty_components():
    ax = plot.ellipses(MIXTURE, ("b[1]", "a"), mass=0.8, constrain=np.exp, names=NAMES)
    assert len(ax.lines) == 2
    offsets = np.log(ax.lines[0].get_xydata()) - MIXTURE.means[0, [2, 0]]
    squares = np.sum(offsets @ np.linalg.inv(COVARIANCE[np.ix_([2, 0], [2, 0])]) * offsets, axis=1)
    np.testing.assert_allclose(squares, stats.chi2(2).ppf(0.8))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("b[1]", "a")


def test_periodic_coordinates_draw_nothing_across_the_seam():
    result, plane = shown_result(), ("angle", "<b>")
    steps = np.abs(np.diff(plot.ellipses(result, plane).lines[0].get_xdata()))
    assert np.isnan(steps).any()
    assert np.nanmax(steps) < 0.2
    corners = plot.regions(result, plane, resolution=50).collections[0].get_coordinates()
    assert np.all(np.diff(corners[0, :, 0]) > 0)


def test_regions_colour_each_cell_by_the_densest_component():
    point = np.array([0.0, 1.5, 0.0])
    ax = plot.regions(MIXTURE, (2, 0), point=point, limits=((-3, 2), (-4, 5)), resolution=20)
    corners, tints = ax.collections[0].get_coordinates(), ax.collections[0].get_array()
    cells = np.tile(point, (20, 20, 1))
    cells[..., [2, 0]] = (corners[1:, 1:] + corners[:-1, :-1]) / 2
    first, last = (
        stats.multivariate_normal(MIXTURE.means[k], MIXTURE.covariances[k]).pdf(cells)
        for k in (0, 2)
    )
    is_first = first > last
    assert 0 < is_first.mean() < 1
    np.testing.assert_array_equal(np.all(tints == tints[is_first][0], axis=-1), is_first)


def test_a_results_regions_take_the_colours_of_their_modes():
    result = shown_result()
    limits = ((-7, 7), (-3.5, 3.5))
    tints = plot.regions(result, (2, 3), limits=limits, resolution=20).collections[0].get_array()
    bars = plot.mode_weights(result).patches
    for tint, bar in zip((tints[1, 1], tints[-2, -2]), bars, strict=True):
        np.testing.assert_allclose(tint, 0.7 + 0.3 * np.array(bar.get_facecolor()[:3]))


def test_scatter_colours_draws_by_mode_on_the_given_axes():
    result, given = shown_result(), plt.subplots()[1]
    assert plot.scatter(result, ("x[0]", -1), max_points=50, ax=given) is given
    dots = given.collections[0]
    points, shades = np.asarray(dots.get_offsets()), dots.get_facecolors()
    assert len(points) == 50
    assert set(map(tuple, points)) <= set(
        map(tuple, np.reshape(result.draws["x"], (-1, 2)).tolist())
    )
    is_right = points[:, 0] > 0
    np.testing.assert_array_equal(np.all(shades == shades[is_right][0], axis=1), is_right)
    assert len(given.lines) == len(result.mixture.weights)
    assert not plot.scatter(result, mixture=False).lines
    assert len(plot.scatter(DRAWS, mixture=MIXTURE).lines) == 2


def test_traces_show_every_draw_of_the_chosen_chains():
    ax = plot.traces(DRAWS, "b[0]", chains=[4, 1], names=NAMES)
    shown = [dots.get_offsets()[:, 1] for dots in ax.collections]
    np.testing.assert_array_equal(shown, DRAWS[[4, 1], :, 1])
    assert len(plot.traces(DRAWS[:2, :, 0]).collections) == 2


def test_pairs_count_every_draw_and_render():
    axes = plot.pairs(DRAWS, ["b[1]", "a"], modes=MODES, names=NAMES)
    assert axes[0, 0].patches[-1].get_data().values.sum() == MODES.size
    assert (axes[1, 0].get_xlabel(), axes[1, 0].get_ylabel()) == ("b[1]", "a")
    axes[0, 0].figure.canvas.draw()
    assert plot.pairs(DRAWS[..., 0]).shape == (1, 1)


def test_mode_weights_have_bars_of_two_standard_errors():
    weights, errors, *_ = shown_result().modes()
    ax = plot.mode_weights(shown_result(), exact=[0.7, 0.3])
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], weights)
    ends = np.array(ax.collections[0].get_segments())[..., 1]
    np.testing.assert_allclose(ends, np.transpose([weights - 2 * errors, weights + 2 * errors]))


def test_cdf_distance_averages_replications():
    ax = plot.cdf_distance({"a": [[1.0, 0.5], [1.2, 0.7]], "b": [2.0, 1.0, 0.5]}, every=10)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[10, 1.1], [20, 0.6]])
    assert [text.get_text() for text in ax.get_legend().texts] == ["a", "b"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: plot.scatter(DRAWS, ("a", "c"), names=NAMES),
            r"names a, b\[0\], b\[1\], but got 'c'",
        ),
        (lambda: plot.scatter(DRAWS, (1, 1)), "two different"),
        (lambda: plot.scatter(DRAWS[0]), r"draws\[None\]"),
        (lambda: plot.scatter(DRAWS, modes=MODES[0]), r"shape \(5, 40\)"),
        (lambda: plot.scatter(DRAWS, names=["a"]), "3 names"),
        (lambda: plot.traces(DRAWS, chains=[5]), "from 0 to 4"),
        (lambda: plot.ellipses(DRAWS), r"rj\.Mixture"),
        (lambda: plot.ellipses(MIXTURE, mass=90), "between 0 and 1"),
        (lambda: plot.regions(MIXTURE, point=[0, 0]), r"\(3,\)"),
        (lambda: plot.mode_weights([0.5, 0.5], [0.1]), "one length"),
        (lambda: plot.cdf_distance(DRAWS), "replication"),
    ],
)
def test_bad_arguments_are_refused_before_a_figure_is_made(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
    assert not plt.get_fignums()


def test_importing_the_package_imports_no_extra():
    extras = {"arviz", "blackjax", "matplotlib", "numpyro"}
    script = f"import sys, raptor_jax.interop.blackjax; assert not {extras} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)
