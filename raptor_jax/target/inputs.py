"""Reading `sample`'s position, bounds, starts and periodic flags."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from raptor_jax.base.backend import Array, Tree, is_traced, namespace
from raptor_jax.base.checks import check_dimension
from raptor_jax.space.bounds import Space
from raptor_jax.space.integers import Integers
from raptor_jax.space.layout import Layout, as_floats, batch_size, is_number_list
from raptor_jax.space.priors.prior import Prior
from raptor_jax.space.rest import Rest
from raptor_jax.target.hints import Hints


class Domain(NamedTuple):
    layout: Layout
    space: Space
    hints: Hints
    given: dict[str, list[Array]]
    """The places to search from as the user gave them, under the name that a message would use."""
    rest: Rest
    prior: Prior | None = None
    num_drawn: int = 0
    """The last so many starts are only an adapter's draws from the prior."""
    subject: str = "logdensity_fn"
    """What an error calls the density."""
    integers: Integers | None = None

    def with_drawn(self, given: list[Array]) -> "Domain":
        """For starts that are the user's own, whose leaves are `given`, and then prior draws.

        A checkpoint is not known by those draws, whose last digits vary between machines.
        """
        num_drawn = self.hints.starts.shape[1] - 1 - max(map(len, given), default=0)
        return self._replace(given={"starts": given}, num_drawn=num_drawn)

    @property
    def is_plain(self) -> bool:
        """Whether what is sampled is the user's own position."""
        return self.integers is None and (self.prior is None or self.prior.is_plain)

    def placed(self, rows: Array) -> tuple[Tree, Array]:
        """On the host, from flat points to the user's positions and the log prior densities."""
        layout, terms = self.layout, np.zeros(len(rows))
        if self.integers is not None:
            layout, (rows, term) = self.integers.layout, self.integers.rounded(rows)
            terms += term
        positions = layout.unflatten(rows)
        if self.prior is not None:
            positions, log_priors = self.prior.on_host(positions)
            terms += log_priors
        return positions if self.integers is None else self.integers.typed(positions), terms

    def without_data(self) -> "Domain":
        nothing: Any = None
        return self._replace(space=nothing, hints=nothing, given={}, rest=Rest(), prior=None)


def read_domain(
    position: Tree, bounds: Any, starts: Tree, periodic: Tree, integer: Tree = None
) -> Domain:
    """Check these against each other, and put them on the flat unconstrained scale."""
    ends = read_pair(bounds)
    is_listed = isinstance(starts, list) and not isinstance(position, list)
    first = starts[0] if is_listed and starts else starts
    rest = Rest.of(first if position is None else position)
    position, periodic, integer, ends = (
        *map(rest.removed, (position, periodic, integer)),
        tuple(map(rest.removed, ends)),
    )
    starts = list(map(rest.removed, starts)) if is_listed else rest.removed(starts)
    if position is not None:
        position = as_floats("position", position)
    if starts is not None:
        starts = as_floats("starts", stack_starts(starts, position))
        batch_size("starts", starts)
    layout = _choose_layout(position, starts, ends)
    check_dimension(layout.size)

    lower = spread_over("bounds[0]", ends[0], layout, -np.inf).astype(layout.dtype)
    upper = spread_over("bounds[1]", ends[1], layout, np.inf).astype(layout.dtype)
    is_periodic, is_integer = (
        read_flags("periodic", periodic, layout),
        read_flags("integer", integer, layout),
    )
    if is_integer.any():
        lower, upper = _intervals(layout, lower, upper, is_integer)
    _check_bounds(layout, lower, upper, is_periodic)
    given = {}
    if position is not None:
        given["position"] = layout.flatten(position)[:, None]
    if starts is not None:
        given["starts"] = layout.flatten(starts).T.astype(layout.dtype)
    for name, points in given.items():
        _check_inside(name, points, layout, lower, upper)
    space = Space.of(lower, upper, is_periodic)
    if not given and not is_traced(lower, upper) and not space.is_finite.all():
        raise ValueError(
            "sample needs a position, finite bounds or starts, but got only bounds that are "
            f"infinite for {layout.names[np.argmin(space.is_finite)]}. Add a position."
        )
    places = {"position or starts": list(given.values())}
    integers = Integers.of(layout, is_integer) if is_integer.any() else None
    return Domain(layout, space, _hints(space, given), places, rest, integers=integers)


def read_flags(name: str, given: Tree, layout: Layout) -> np.ndarray:
    flags = spread_over(name, given, layout, 0.0)
    if is_traced(flags):
        raise TypeError(f"{name} must hold Python or NumPy booleans, but got traced values.")
    for index in np.flatnonzero((flags != 0) & (flags != 1))[:1]:
        hint = "The period itself is upper - lower" if name == "periodic" else "The values come"
        raise ValueError(
            f"{name} must hold booleans, but got {flags[index]} for {layout.names[index]}. "
            f"{hint}, from bounds."
        )
    return flags > 0


def _intervals(
    layout: Layout, lower: Array, upper: Array, is_integer: Array
) -> tuple[Array, Array]:
    """A whole number stands for the interval about it, so its bounds move out by a half."""
    xp, most = namespace(lower, upper), min(2**-6 / float(np.finfo(layout.dtype).eps), 2**31 - 1)
    low, high = xp.ceil(lower), xp.floor(upper)
    if xp is np:
        reach = abs(np.nan_to_num([low, high], posinf=0, neginf=0)).max(0)
        for index in np.flatnonzero(is_integer & ((low > high) | (reach > most)))[:1]:
            remedy = "Switch on jax_enable_x64, or sample it as a real number"
            raise ValueError(
                f"An integer's bounds must hold a whole number, and in {layout.dtype} lie within "
                f"±{most:,.0f}, but {layout.names[index]} has ({lower[index]}, {upper[index]}). "
                f"{remedy if reach[index] > most else 'Both bounds count as values'}."
            )
    return xp.where(is_integer, low - 0.5, lower), xp.where(is_integer, high + 0.5, upper)


def check_integer_bounds(domain: Domain) -> Domain:
    """With no prior, nothing else says where an integer lies."""
    if domain.integers is not None and not is_traced(domain.space):
        for index in np.flatnonzero(domain.integers.is_integer & ~domain.space.is_finite)[:1]:
            raise ValueError(
                f"An integer coordinate must have both bounds, but {domain.layout.names[index]} "
                "lacks one. Pass them, or give it a discrete prior such as scipy.stats.poisson."
            )
    return domain


def _hints(space: Space, given: dict[str, Array]) -> Hints:
    xp = namespace(space, given)
    free = {name: space.unconstrain(points) for name, points in given.items()}
    centre = spread = xp.zeros_like(space.lower)
    if "starts" in free:
        centre = xp.where(space.is_finite, 0, free["starts"].mean(1))
        spread = free["starts"].std(1)
    if "position" in free:
        centre = free["position"][:, 0]
    spread = xp.maximum(xp.maximum(spread, abs(centre) / 10), 1)
    starts = xp.concatenate(list(free.values()) or [centre[:, None]], 1)
    return Hints(centre, spread, starts, xp.zeros(len(centre), bool), space.limits)


def read_pair(bounds: Any) -> tuple[Tree, Tree]:
    if bounds is None:
        return None, None
    is_sequence = isinstance(bounds, tuple | list) or np.ndim(bounds) > 0
    if not is_sequence or len(bounds) != 2:
        came = f"{len(bounds)} items" if is_sequence else f"a {type(bounds).__name__}"
        raise TypeError(
            f"bounds must be a pair (lower, upper), each shaped like a position, but got {came}. "
            'For example: ([0, -1], [1, 1]), or ({"scale": 0}, {"scale": jnp.inf}).'
        )
    is_pairs = isinstance(bounds, list) and all(
        type(end) is tuple and len(end) == 2 for end in bounds
    )
    if is_pairs and all(is_number_list(list(end)) and end[0] < end[1] for end in bounds):
        raise ValueError(
            f"bounds must be (lower, upper), but {bounds} looks like SciPy's one pair for each "
            f"coordinate. If it is, pass {tuple(map(list, zip(*bounds, strict=True)))}; if not, "
            "pass it as a tuple."
        )
    return bounds[0], bounds[1]


def stack_starts(starts: Tree, position: Tree) -> Tree:
    """A list of positions as one batch, unless the position is itself a list."""
    if not isinstance(starts, list) or isinstance(position, list) or is_number_list(starts):
        return starts
    items = [as_floats("starts", item) for item in starts]
    if len({tuple(Layout.of(item).names) for item in items}) != 1:
        raise ValueError(
            f"starts must hold one or more positions of one shape, but got {_shapes(items)}."
        )
    return jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *items)


def _choose_layout(position: Tree, starts: Tree, ends: tuple[Tree, Tree]) -> Layout:
    if position is not None:
        layout = Layout.of(position)
        other = layout if starts is None else Layout.of(starts, 1)
        if (other.structure, other.shapes) != (layout.structure, layout.shapes):
            raise ValueError(
                f"starts must be like position with a leading axis, but position has the shapes "
                f"{_shapes(position)} and starts has {_shapes(starts)}. Stack whole positions."
            )
        return layout
    if starts is not None:
        return Layout.of(starts, 1)
    if ends[0] is None or ends[1] is None:
        raise ValueError(
            "sample needs a position, finite bounds, starts or a prior to learn the shape of the "
            "parameters, but got none of them. For example: position=jnp.zeros(3)."
        )
    lower, upper = as_floats("bounds", tuple(map(_vectors, ends)))
    if Layout.of(lower).structure == Layout.of(upper).structure:
        return Layout.of(
            jax.tree.map(lambda a, b: a if (a.size, a.ndim) > (b.size, b.ndim) else b, lower, upper)
        )
    return max(Layout.of(lower), Layout.of(upper), key=lambda x: (x.size, x.structure.num_nodes))


def _vectors(end: Tree) -> Tree:
    """In bounds, a plain tuple of numbers is a vector too."""

    def is_vector(node: Any) -> bool:
        return type(node) is tuple and is_number_list(list(node))

    return jax.tree.map(lambda x: list(x) if is_vector(x) else x, end, is_leaf=is_vector)


def spread_over(name: str, given: Tree, layout: Layout, default: float) -> Array:
    """A flat vector from a tree that may leave out keys, or give one number for a whole branch."""
    template = layout.unflatten(np.zeros(layout.size))

    def fill(node: Tree, value: Any) -> Tree:
        """Any tree whose leaves are in the order of `node`'s."""
        value = default if value is None else value
        is_array = isinstance(node, np.ndarray)
        if is_array and not isinstance(value, dict):
            xp = jnp if is_traced(value) else np
            try:
                return xp.broadcast_to(xp.asarray(value, float), node.shape)
            except (TypeError, ValueError):
                pass
        elif isinstance(value, int | float) or getattr(value, "shape", None) == ():
            return jax.tree.map(lambda leaf: fill(leaf, value), node)
        elif isinstance(node, dict):
            if isinstance(value, dict) and set(value) <= set(node):
                keys = sorted(node) if type(node) is dict else list(node)
                return [fill(node[key], value.get(key)) for key in keys]
        elif not is_array:
            (nodes, structure), (values, other) = _children(node), _children(value)
            if structure == other or (isinstance(value, tuple | list) and len(value) == len(nodes)):
                return list(map(fill, nodes, values))
        raise ValueError(
            f"{name} must be shaped like a position, {_shapes(template)}, but got "
            f"{_shapes(given)}. Match its keys and shapes, or give one number for a whole leaf."
        )

    with np.errstate(over="ignore"):
        return layout.flatten(fill(template, given))


def _children(node: Tree) -> tuple[list, Any]:
    return jax.tree.flatten(node, is_leaf=lambda child: child is not node)


def _shapes(tree: Tree) -> Tree:
    return jax.tree.map(np.shape, tree, is_leaf=is_number_list)


def _check_bounds(layout: Layout, lower: Array, upper: Array, is_periodic: np.ndarray) -> None:
    if is_traced(lower, upper):
        return
    for index in np.flatnonzero(~(np.nextafter(lower, np.inf) < upper))[:1]:
        raise ValueError(
            f"bounds must have lower < upper and no NaN, but {layout.names[index]} has "
            f"({lower[index]}, {upper[index]}) in {layout.dtype}. Pass (all lower ends, all upper "
            "ends), and leave any fixed parameter out of the position."
        )
    for index in np.flatnonzero((is_periodic > 0) & ~(np.isfinite(lower) & np.isfinite(upper)))[:1]:
        raise ValueError(
            f"A periodic coordinate needs finite bounds, but {layout.names[index]} has "
            f"({lower[index]}, {upper[index]}). Pass bounds that span one period."
        )


def _check_inside(name: str, points: Array, layout: Layout, lower: Array, upper: Array) -> None:
    if is_traced(points, lower, upper):
        return
    is_inside = np.isfinite(points) & (points >= lower[:, None]) & (points <= upper[:, None])
    for index, row in np.argwhere(~is_inside)[:1]:
        where = f" in row {row}" if name == "starts" else ""
        raise ValueError(
            f"{name} must be finite and within the bounds, but {layout.names[index]}{where} is "
            f"{points[index, row]}, outside ({lower[index]}, {upper[index]}). Move it inside, or "
            "widen the bounds."
        )
