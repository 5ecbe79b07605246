"""Places to search from: draws from a NumPyro model's prior. Sites are checked on the way."""

import dataclasses
import functools
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions, handlers
from numpyro.distributions.transforms import biject_to
from numpyro.infer import init_to_uniform

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, is_traced, join, namespace
from raptor_jax.driver.compiling import Program
from raptor_jax.driver.fingerprint import fingerprint
from raptor_jax.driver.programs import split_args
from raptor_jax.interop.numpyro.model import Model, Sites
from raptor_jax.space.layout import as_floats, batch_size

_NUM_DRAWS = 128


class Prior(NamedTuple):
    """`position` and `starts` for `sample`, and whether the model works on traced data."""

    position: Sites
    starts: Sites
    is_data_traced: bool


def survey_prior(model: Model, key: Array, given: Mapping | None = None) -> Prior:
    """Prior draws, after any `given` constrained values.

    Data is traced if the model allows, so that new data compiles nothing. Many models compute
    shapes from their data, as in `len(np.unique(groups))`, and for those it is compiled in.
    """
    rows, count = _read_starts({} if given is None else given)
    inputs = streams.fold(key, 1000), rows
    structure, arrays, constants = split_args((model.args, model.kwargs))
    try:
        starts, is_data_traced = _run(model, structure, constants, arrays, *inputs), True
    except Exception:  # a fault that is the model's own is met again below
        is_data_traced = False
    if not is_data_traced:
        leaves = jax.tree.leaves((model.args, model.kwargs))
        starts = _run(model, structure, leaves, [None] * len(leaves), *inputs)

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
    return Prior(jax.tree.map(centre, starts), starts, is_data_traced)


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


def _read_starts(given: Mapping) -> tuple[Sites, int]:
    if not isinstance(given, Mapping):
        raise TypeError(
            f"starts must be a dict of site values with a leading axis, but got "
            f'{type(given).__name__}. For example: {{"period": jnp.array([10.0, 11.0])}}.'
        )
    rows = as_floats("starts", dict(given)) if given else {}
    return rows, batch_size("starts", rows) if rows else 0


@dataclasses.dataclass(frozen=True)
class _Template:
    """A model less its traced data. Equal templates share a compiled program."""

    reach: Hashable
    structure: Any
    function: Any = dataclasses.field(compare=False)
    constants: list = dataclasses.field(compare=False)

    def draw_all(self, arrays: list, key: Array, rows: Sites) -> Sites:
        leaves = [c if a is None else a for a, c in zip(arrays, self.constants, strict=True)]
        model = Model(self.function, *self.structure.unflatten(leaves))
        count = max(map(len, rows.values()), default=0)

        def draw(index: Array) -> Sites:
            row = jnp.minimum(index, count - 1)
            given = {name: (values[row], index < count) for name, values in rows.items()}
            own = jax.random.wrap_key_data(streams.fold(key, index), impl="threefry2x32")
            return _draw(model, own, given)

        return jax.lax.map(draw, np.arange(count + _NUM_DRAWS, dtype=np.int32))


@functools.lru_cache(maxsize=16)
def _program(template: _Template) -> Program:
    return Program(template.draw_all)


def _run(model: Model, structure: Any, constants: list, *inputs: Any) -> Sites:
    reach = fingerprint((model.function, constants)), jax.dtypes.canonicalize_dtype(float)
    program = _program(_Template(reach, structure, model.function, constants))
    is_inline = is_traced(program.trace(*inputs).jaxpr.consts, jax.device_put(np.zeros(())))
    return program.inline(*inputs) if is_inline else program(*inputs)


def _draw(model: Model, key: Array, given: dict[str, tuple[Array, Array]]) -> Sites:
    """An unconstrained prior draw. `given` has constrained values, and whether to use each."""

    def value_of(site: dict) -> Array | None:
        _check_site(site)
        if not _is_latent(site):
            return None
        try:
            drawn = site["fn"](*site["args"], **site["kwargs"])
        except NotImplementedError:  # an improper prior
            drawn = init_to_uniform(site)
        value, is_used = given.get(site["name"], (drawn, False))
        if jnp.shape(value) != jnp.shape(drawn):
            raise ValueError(
                f"starts[{site['name']!r}] must have a leading axis and then the shape "
                f"{jnp.shape(drawn)}, but got rows of shape {jnp.shape(value)}. Stack whole ones."
            )
        return jnp.where(is_used, value, drawn)

    function = handlers.substitute(handlers.seed(model.function, key), substitute_fn=value_of)
    trace = handlers.trace(function).get_trace(*model.args, **model.kwargs)
    latent = {name: site["value"] for name, site in trace.items() if _is_latent(site)}
    if not latent:
        raise ValueError(
            f"model must have a latent site, but has only {list(trace)}. Add a numpyro.sample "
            "statement without obs."
        )
    if unknown := sorted(set(given) - set(latent)):
        raise ValueError(
            f"starts must name latent sites, {list(latent)}, but got {unknown}. Remove those."
        )
    return {name: biject_to(trace[name]["fn"].support).inv(value) for name, value in latent.items()}


def _is_latent(site: dict) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _check_site(site: dict) -> None:
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise ValueError(
            f"The log density must use all the data, but the plate {site['name']!r} takes "
            f"{site['args'][1]} of {site['args'][0]} points. Remove its subsample_size."
        )
    if not _is_latent(site):
        return
    if site["fn"].support.is_discrete:
        raise ValueError(
            f"Every latent site must be continuous, but {site['name']!r} is discrete. If it is "
            "data, pass it as obs. If not, sum it out, as numpyro.distributions.MixtureSameFamily "
            "does for a mixture's labels."
        )
    if isinstance(site["fn"], distributions.Delta):
        raise ValueError(
            f"Every latent site must have a density, but {site['name']!r} is a Delta. Record it "
            "with numpyro.deterministic."
        )
