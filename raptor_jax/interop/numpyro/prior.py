"""Places to search from: draws from a NumPyro model's prior. Sites are checked on the way."""

import collections
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions, handlers
from numpyro.distributions.transforms import biject_to
from numpyro.infer import init_to_uniform

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, is_traced, join, namespace, without_derivatives
from raptor_jax.interop.numpyro.circles import Circles
from raptor_jax.interop.numpyro.gaps import Gaps, find_gaps
from raptor_jax.interop.numpyro.model import Model, Sites, is_latent, with_data
from raptor_jax.space.layout import as_floats, batch_size
from raptor_jax.space.priors.counts import ends_of
from raptor_jax.target.compiling import Program, compiled_for
from raptor_jax.target.tracing.capturing import capture, split_args
from raptor_jax.target.tracing.template import Template

_NUM_DRAWS = 128
_ENDS = ("lower_bound", -np.inf), ("upper_bound", np.inf)


class PriorDraws(NamedTuple):
    """What draws from the prior show of a model."""

    position: Sites
    starts: Sites
    """Whole sites, as `position` is."""
    gaps: Gaps
    is_data_traced: bool
    improper: tuple[str, ...]
    """The sites whose priors do not integrate to one."""
    circles: Circles
    ends: tuple[Sites, Sites]
    """Of the discrete sites. One that moves with other sites is infinite."""

    def typed(self, sites: Sites) -> Sites:
        return sites | {name: sites[name].astype(np.int32) for name in self.ends[0]}


def survey_prior(model: Model, key: Array, given: Mapping | None = None) -> PriorDraws:
    """Prior draws, after any `given` constrained values.

    Data is traced if the model allows, so that it can be indexed by traced values. Many models
    compute shapes from their data, as in `len(np.unique(groups))`, and those get it as it is.
    """
    rows, count = read_starts(given)
    inputs, kinds = (streams.fold(key, 1000), rows), dict[str, str]()
    constants: Sites = {}

    def traced(is_data_traced: bool) -> Any:
        function, args = with_data(
            functools.partial(_draw_all, kinds, constants), model, is_data_traced
        )
        return capture(function, inputs, split_args(args))

    try:
        drawing, is_data_traced = traced(True), True
    except Exception:  # a fault that is the model's own is met again below
        is_data_traced = False
    drawing = drawing if is_data_traced else traced(False)
    drawing = drawing._replace(operands=without_derivatives(drawing.operands))
    program = compiled_for(_program, drawing)
    if drawing.is_traced or is_traced(inputs):
        starts, gaps, is_sound, ends = program.inline(drawing.lasting_operands, *inputs)
        ends = tuple(own | {k: x[i] for k, x in constants.items()} for i, own in enumerate(ends))
    else:
        starts, gaps, is_sound, ends = program(drawing.operands, *inputs)
        _check_densities(is_sound)

    starts = as_floats("starts", starts)
    xp = namespace(starts)
    for name in rows:
        if xp is np and not np.isfinite(starts[name][:count]).all():
            raise ValueError(
                f"starts must lie strictly inside each site's support, but {name!r} has "
                f"{rows[name]}. Give values on the constrained scale."
            )

    def centre(draws: Array) -> Array:
        """Zero where the prior allows it: under a vague one, little else has a finite density."""
        ordered = xp.sort(draws[count:], axis=0)
        return xp.clip(0 * ordered[0], ordered[_NUM_DRAWS // 4], ordered[-_NUM_DRAWS // 4])

    # Draws from vague priors overflow, or round onto the edge of the support.
    starts = jax.tree.map(lambda draws: xp.where(xp.isfinite(draws), draws, 0), starts)
    whole, found = Gaps.of(gaps), collections.defaultdict[str, tuple](tuple)
    for name, kind in kinds.items():
        found[kind] += (name,) * (name not in whole.indices and name not in whole.masks)
    circles = Circles(found["circular"], found["unwrapped"])
    position = jax.tree.map(centre, starts)
    return PriorDraws(
        position,
        starts,
        whole,
        is_data_traced,
        found["flat"],
        circles,
        ends if is_traced(ends) else jax.device_get(ends),
    )


def with_starts(starts: Sites, more: Any) -> Sites:
    """`starts` after NumPyro's `init_params`, which are unconstrained and have a chain axis."""
    shapes = {name: leaf.shape[1:] for name, leaf in starts.items()}
    came = {k: np.shape(v)[1:] for k, v in more.items()} if isinstance(more, Mapping) else more
    if not isinstance(more, Mapping) or came != shapes:
        raise ValueError(
            f"init_params must hold every latent site, unconstrained, with a chain axis and then "
            f"the shapes {shapes}, but got {came}. Leave it out to search from the prior alone."
        )
    return join({name: np.asarray(more[name], leaf.dtype) for name, leaf in starts.items()}, starts)


def read_starts(given: Mapping | None) -> tuple[Sites, int]:
    given = {} if given is None else without_derivatives(given)
    if not isinstance(given, Mapping):
        raise TypeError(
            f"starts must be a dict of site values with a leading axis, but got "
            f'{type(given).__name__}. For example: {{"period": jnp.array([10.0, 11.0])}}.'
        )
    rows = as_floats("starts", dict(given)) if given else {}
    return rows, batch_size("starts", rows) if rows else 0


def _program(template: Template) -> Program:
    return Program(template.__call__, is_brief=True)


def _draw_all(kinds: dict, constants: dict, model: Model, key: Array, rows: Sites) -> tuple:
    """The draws, the entries that are gaps in all, the sites that are sound in any, and `ends`.

    As it is traced, it fills `kinds` with what `_kind_of` says of each site, and `constants` with
    the ends that are known even under a trace.
    """
    count = max(map(len, rows.values()), default=0)

    def draw(index: Array, given: Sites) -> tuple:
        own = jax.random.wrap_key_data(streams.fold(key, index), impl="threefry2x32")
        free, trace = _draw(model, own, given)
        kinds.update({name: _kind_of(name, trace) for name in free})
        shapes.update({name: jnp.shape(trace[name]["value"]) for name in free if not given})
        is_sound = {name: _has_room(trace[name]) for name in free}
        ends = {name: _ends(trace[name]) for name in free if free[name].dtype.kind == "i"}
        constants.update({name: x for name, x in ends.items() if not is_traced(x)})
        return free, find_gaps(model, trace, free), is_sound, ends

    indices, shapes = np.arange(count + _NUM_DRAWS, dtype=np.int32), dict[str, tuple]()
    free, gaps, is_sound, ends = jax.lax.map(lambda index: draw(index, {}), indices[count:])
    if rows:
        _check_starts(rows, shapes)
        free = join(jax.lax.map(lambda row: draw(*row)[0], (indices[:count], rows)), free)
    gaps = {name: is_gap.all(0) for name, is_gap in gaps.items()}
    fixed = tuple(
        {name: jnp.where((x[:, i] == x[:1, i]).all(0), x[0, i], far) for name, x in ends.items()}
        for i, far in enumerate([-np.inf, np.inf])
    )
    return free, gaps, {name: flags.any(0).all() for name, flags in is_sound.items()}, fixed


def _ends(site: dict) -> Array:
    ends, shape = ends_of(site["fn"].support) or (), jnp.shape(site["value"])
    xp, dtype = namespace(ends), jnp.result_type(float)
    return xp.stack([xp.broadcast_to(xp.asarray(end, dtype), shape) for end in ends])


def _check_starts(rows: Sites, shapes: dict[str, tuple]) -> None:
    if unknown := sorted(set(rows) - set(shapes)):
        raise ValueError(
            f"starts must name latent sites, {list(shapes)}, but got {unknown}. Remove those."
        )
    for name in (name for name, x in rows.items() if x.shape[1:] != shapes[name]):
        raise ValueError(
            f"starts[{name!r}] must have a leading axis and then the shape {shapes[name]}, but got "
            f"rows of shape {rows[name].shape[1:]}. Stack whole ones."
        )


def _kind_of(name: str, trace: dict[str, dict]) -> str:
    """Of a latent site: circular, unwrapped by `CircularReparam`, flat, or plain."""
    layer, support, is_flat = trace[name]["fn"], trace[name]["fn"].support, False
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    if isinstance(support, type(distributions.constraints.circular)):
        return "circular"
    while layer is not None:
        is_flat |= isinstance(layer, distributions.ImproperUniform)
        is_flat |= getattr(layer, "_mask", True) is False
        layer = getattr(layer, "base_dist", None)
    if (
        is_flat
        and f"{name.removesuffix('_unwrapped')}_factor" in trace
        and name.endswith("_unwrapped")
    ):
        return "unwrapped"
    return "flat" if is_flat else "plain"


def _has_room(site: dict) -> Array:
    """Whether the support is wider than a point, for each entry."""
    support = site["fn"].support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    lower, upper = (getattr(support, *end) for end in _ENDS)
    return jnp.less(*jnp.broadcast_arrays(lower, upper + support.is_discrete))


def _check_densities(is_sound: Sites) -> None:
    for name in (name for name, flag in is_sound.items() if not flag):
        raise ValueError(
            f"Every latent site must have a density, but the lower bound of {name!r} is not below "
            "its upper bound. To fix its value, use a constant or numpyro.deterministic."
        )


def _draw(model: Model, key: Array, given: Sites) -> tuple[Sites, dict[str, dict]]:
    """An unconstrained prior draw, with any `given` constrained values in it, and its trace."""

    def value_of(site: dict) -> Array | None:
        _check_site(site)
        if not is_latent(site):
            return None
        value = given[site["name"]] if site["name"] in given else drawn(site)
        return jnp.asarray(value).astype(np.int32) if site["fn"].support.is_discrete else value

    def drawn(site: dict) -> Array:
        try:
            return site["fn"](*site["args"], **site["kwargs"])
        except NotImplementedError:  # an improper prior
            return init_to_uniform(site)

    function = handlers.substitute(handlers.seed(model.function, key), substitute_fn=value_of)
    trace = handlers.trace(function).get_trace(*model.args, **model.kwargs)
    latent = {name: site["value"] for name, site in trace.items() if is_latent(site)}
    if not latent:
        raise ValueError(
            f"model must have a latent site, but has only {list(trace)}. Add a numpyro.sample "
            "statement without obs."
        )
    return {name: _unconstrained(trace[name]) for name in latent}, trace


def _unconstrained(site: dict) -> Array:
    support = site["fn"].support
    try:
        return site["value"] if support.is_discrete else biject_to(support).inv(site["value"])
    except NotImplementedError:
        raise ValueError(
            f"Every latent site must have a map onto its support, but NumPyro has none for "
            f"{site['name']!r}. Reparametrise it, as with numpyro.infer.reparam."
        ) from None


def _check_site(site: dict) -> None:
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise ValueError(
            f"The log density must use all the data, but the plate {site['name']!r} takes "
            f"{site['args'][1]} of {site['args'][0]} points. Remove its subsample_size."
        )
    if not is_latent(site):
        return
    if site["value"] is not None:
        raise ValueError(
            f"Every latent site must be free, but a handler such as substitute or replay has set "
            f"{site['name']!r}. To fix its value, use numpyro.handlers.condition or handlers.do."
        )
    if site["fn"].support.is_discrete and ends_of(site["fn"].support) is None:
        raise ValueError(
            f"A discrete latent site must have entries that are free of each other, but those of "
            f"{site['name']!r} have a fixed sum. If it is data, pass it as obs. If not, write it "
            "as a chain of binomials."
        )
    layer = site["fn"]
    while hasattr(layer, "base_dist") and not hasattr(layer, "gate"):
        layer = layer.base_dist
    if hasattr(layer, "gate") and not site["fn"].support.is_discrete:
        raise ValueError(
            f"Every latent site must have a density, but {site['name']!r} has a lump of mass at "
            "zero. Write it as a Bernoulli site times a continuous one."
        )
    if isinstance(site["fn"], distributions.Delta):
        raise ValueError(
            f"Every latent site must have a density, but {site['name']!r} is a Delta. Record it "
            "with numpyro.deterministic."
        )
