"""`sample_model`: `sample` for a PyMC model."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, is_traced
from raptor_jax.base.extras import import_extra
from raptor_jax.driver.running import run
from raptor_jax.interop.options import read_options
from raptor_jax.result.description import Description
from raptor_jax.result.result import Result
from raptor_jax.space.layout import batch_size
from raptor_jax.target.inputs import Domain, read_domain
from raptor_jax.target.target import Target, Variables

pymc = import_extra("pymc", "pymc")
pytensor = import_extra("pytensor", "pymc")

_PRIOR_DRAWS = 32  # they give the search its scale, and it climbs from each

Values = dict[str, Array]


def sample_model(
    key: PRNGKeyArray | int,
    model: Any = None,
    *,
    starts: Mapping[str, Any] | None = None,
    **options: Any,
) -> Result:
    """Find the modes of a PyMC model's posterior, weigh them, and draw from it.

    The search starts from prior draws. In the result, `draws` and `modes().means` hold the free
    variables on their own scale, `aux` the deterministics, and `logdensity` the log joint density.
    With proper priors, `log_evidence()` is the log marginal likelihood. `to_arviz()` adds the
    dimensions and coordinates, the data and the pointwise log likelihood.

    It runs in PyTensor's precision. As with PyMC's own JAX samplers, loading PyTensor's JAX back
    end sets JAX to that precision for the whole process.

    Args:
        key: a PRNG key or an integer seed.
        model: one whose free variables are all continuous; by default that of the `with` block.
        starts: more places to search from: values of free variables, with a leading axis.
            Variables that are left out are drawn from the prior.
        **options: `num_chains`, `num_draws`, `thin`, `num_components`, `effort`,
            `max_evaluations`, `max_seconds`, `warm_start`, `progress`, `checkpoint` and `mesh`, as
            in `rj.sample`.
    """
    read = read_options(options, "Leave {name} out.")
    model, words = _checked(model), streams.key_words(key)
    shown = pymc.util.get_default_varnames(model.unobserved_value_vars, include_transformed=False)
    outputs = [model.logp(), model.logp(jacobian=False), *shown]
    evaluate, free = _jaxified(model, outputs), {variable.name for variable in model.free_RVs}

    def logdensity_fn(values: Values) -> tuple:
        value, log_joint, *rest = evaluate(values)
        named = {variable.name: jnp.asarray(x) for variable, x in zip(shown, rest, strict=True)}
        latent = {name: named.pop(name) for name in free}
        return value, (latent, named, log_joint)

    def place(values: Values) -> Values:
        return logdensity_fn(values)[1][0]

    given = {name: np.asarray(value) for name, value in (starts or {}).items()}
    improper = tuple(rv.name for rv in model.free_RVs if _is_flat(rv))
    periods = {rv.name: 2 * np.pi for rv in _angles(model)}
    variables = Variables(place, functools.partial(_describe, model), improper, periods)
    # PyMC draws from the prior on the host, which cannot read a traced key.
    seed = np.zeros(2, np.uint32) if is_traced(words) else words
    with jax.enable_x64(pytensor.config.floatX == "float64"):
        domain = _domain(model, model.initial_point(0), _starts(model, seed, given))
        domain = domain.with_drawn(list(given.values()))
        return run(words, Target.of(logdensity_fn, domain, has_aux=True, variables=variables), read)


def _is_flat(rv: Any) -> bool:
    return "Flat" in type(rv.owner.op).__name__


def _angles(model: Any) -> list:
    transforms = model.rvs_to_transforms.items()
    return [rv for rv, transform in transforms if getattr(transform, "name", None) == "circular"]


def _checked(model: Any) -> Any:
    if model is not None and not isinstance(model, pymc.Model):
        raise TypeError(
            f"model must be a pymc.Model, but got a {type(model).__name__}. Pass the key first."
        )
    model = pymc.modelcontext(model)
    names = [model.values_to_rvs[value].name for value in model.discrete_value_vars]
    if names or not model.free_RVs:
        raise ValueError(
            "The model must have free variables, all of them continuous, but "
            f"{', '.join(names) + ' is discrete' if names else 'it has none'}. Sum any discrete "
            "one out, as pymc.Mixture does."
        )
    return model


def _domain(model: Any, position: Values, starts: Values) -> Domain:
    """PyMC leaves an angle unbounded, and repeats its density for ever."""
    angles = [model.rvs_to_values[rv].name for rv in _angles(model)]
    position, starts = (
        values | {name: np.angle(np.exp(1j * values[name])) for name in angles}
        for values in (position, starts)
    )
    lower, upper, periodic = (dict.fromkeys(angles, value) for value in (-np.pi, np.pi, True))
    return read_domain(position, (lower, upper), starts, periodic)


def _jaxified(model: Any, outputs: list) -> Callable[[Values], list[Array]]:
    from pymc.sampling.jax import get_jaxified_graph  # sets JAX's precision

    function = get_jaxified_graph(inputs=model.value_vars, outputs=outputs)
    return lambda values: function(*(values[variable.name] for variable in model.value_vars))


def _starts(model: Any, key: Array, given: Values) -> Values:
    """On the unconstrained scale: prior draws, and more with the `given` values in them."""
    if unknown := set(given) - {variable.name for variable in model.free_RVs}:
        raise ValueError(
            f"starts must name free variables of the model, but has {', '.join(sorted(unknown))}. "
            "Pass them by their own names, on their own scale."
        )
    drawn: dict = {rv: "prior" for rv in model.free_RVs if not _is_flat(rv)}
    seeds = np.random.default_rng(key).integers(2**31, size=_PRIOR_DRAWS).tolist()

    def drawer(fixed: dict) -> Callable[[int], Values]:
        make = pymc.initial_point.make_initial_point_fn
        try:
            (draw := make(model=model, overrides=drawn | fixed))(0)
        except NotImplementedError:  # a variable with a density but no sampler
            draw = make(model=model, overrides=fixed, jitter_rvs=set(model.free_RVs) - set(fixed))
        return draw

    points = [x for x in map(drawer({}), seeds) if all(np.isfinite(v).all() for v in x.values())]
    if given:
        count = batch_size("starts", given)
        cells = {k: pytensor.shared(x[0].astype(model[k].dtype)) for k, x in given.items()}
        draw = drawer({model[name]: cell for name, cell in cells.items()})
        for row in range(count):
            for name, cell in cells.items():
                cell.set_value(given[name][row].astype(cell.dtype))
            points.insert(row, draw(seeds[row % _PRIOR_DRAWS]))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *points or [model.initial_point(0)])


def _describe(model: Any, draws: Values) -> Description:
    plates = {name: tuple(dims) for name, dims in model.named_vars_to_dims.items()}
    coords = {name: tuple(labels) for name, labels in model.coords.items() if labels is not None}
    if not model.observed_RVs:
        return Description(tuple(plates.items()), coords=tuple(coords.items()))
    plain = pymc.model.transform.conditioning.remove_value_transforms(model)
    evaluate = _jaxified(plain, plain.logp(plain.observed_RVs, sum=False))
    data = pymc.backends.arviz.find_observations(model)

    def observe(values: Values) -> tuple[Values, Values, Values]:
        names = [variable.name for variable in plain.observed_RVs]
        terms = dict(zip(names, evaluate(values), strict=True))
        is_counted = {name: jnp.ones(jnp.shape(x), bool) for name, x in terms.items()}
        return terms, jax.tree.map(jnp.asarray, data), is_counted

    return Description.of(observe, (), draws, plates, coords)
