"""`sample_model`: `sample` for a PyMC model."""

import contextlib
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pymc
import pytensor
from jaxtyping import PRNGKeyArray

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, is_traced
from raptor_jax.driver.checkpoints.reading import is_older_run
from raptor_jax.driver.running import run
from raptor_jax.engine.binding import NoSupportError
from raptor_jax.engine.checking import AdapterError
from raptor_jax.interop.options import read_options
from raptor_jax.interop.pymc import graphs
from raptor_jax.interop.pymc.describing import Describer, unnormalised
from raptor_jax.interop.pymc.starts import Values, find_starts, integer_ends
from raptor_jax.result.result import Result
from raptor_jax.target.inputs import Domain, read_domain
from raptor_jax.target.target import Target, Variables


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

    A model that JAX cannot take is called back on the host, which is right but slow. It runs in
    PyTensor's precision. As with PyMC's own JAX samplers, loading PyTensor's JAX back end sets JAX
    to that precision for the whole process.

    Args:
        key: a PRNG key or an integer seed.
        model: by default that of the `with` block. Free variables may be discrete.
        starts: more places to search from: values of free variables, with a leading axis.
            Variables that are left out are drawn from the prior.
        **options: `num_chains`, `num_draws`, `thin`, `num_components`, `effort`,
            `max_evaluations`, `max_seconds`, `warm_start`, `progress`, `checkpoint` and `mesh`, as
            in `rj.sample`.
    """
    read = read_options(options, "Leave {name} out.")
    model, words = _checked(model), streams.key_words(key)
    given = {name: np.asarray(value) for name, value in (starts or {}).items()}
    # PyMC draws from the prior on the host, which cannot read a traced key.
    seed, is_older = (
        np.zeros(2, np.uint32) if is_traced(words) else words,
        is_older_run(read.checkpoint),
    )
    position, points = find_starts(model, seed, given)
    with jax.enable_x64(pytensor.config.floatX == "float64"):
        build = functools.partial(
            target_for, model, position, points, list(given.values()), is_older
        )
        try:
            try:
                return run(words, build(), read)
            except AdapterError:
                return run(words, build(may_translate=False), read)
        except NoSupportError as error:
            raise _blamed(model, position, error) from None


def target_for(
    model: Any,
    position: Values,
    starts: Values,
    given: list[Array],
    is_older: bool,
    may_translate: bool = True,
) -> Target:
    """`given` holds the user's own starts. For `is_older`, see `checkpoints.reading`."""
    inputs = model, _domain(model, position, starts).with_drawn(given), position
    has_checks = model.check_bounds and not is_older
    if may_translate:
        with contextlib.suppress(Exception):  # a fault that is the model's own is met again
            return _target(*inputs, has_checks, is_translated=True)
    return _target(*inputs, has_checks, is_translated=False)


def _target(
    model: Any, domain: Domain, position: Values, has_checks: bool, is_translated: bool
) -> Target:
    shown = graphs.shown_variables(model)
    inputs, outputs = model.value_vars, [model.logp(), model.logp(jacobian=False), *shown]

    outputs[:2] = graphs.widened(model, outputs[:2]) if has_checks else outputs[:2]

    def listed(values: Values) -> list[Array]:
        return [values[x.name].astype(x.dtype) for x in inputs]

    if is_translated:
        evaluate = graphs.translated(inputs, outputs, has_checks)
    else:
        evaluate = graphs.called_back(inputs, outputs, listed(position), has_gradient=True)

    def logdensity_fn(values: Values) -> tuple:
        value, log_joint, *rest = evaluate(*listed(values))
        named = {variable.name: jnp.asarray(x) for variable, x in zip(shown, rest, strict=True)}
        latent = {variable.name: named.pop(variable.name) for variable in model.free_RVs}
        return value, (latent, named, log_joint)

    # Without the checks, PyMC's own density has nothing to say of ours.
    own = functools.cache(lambda: graphs.compiled(inputs, outputs[:1], "FAST_COMPILE"))
    variables = Variables(
        place=lambda values: logdensity_fn(values)[1][0],
        reference=lambda x: own()(*listed(x))[0] if has_checks else logdensity_fn(x)[0],
        describe=Describer(model, position, is_translated),
        improper=unnormalised(model),
        periods={rv.name: 2 * np.pi for rv in _angles(model)},
    )
    return Target.of(logdensity_fn, domain, has_aux=True, variables=variables)


def _angles(model: Any) -> list:
    transforms = model.rvs_to_transforms.items()
    return [rv for rv, transform in transforms if getattr(transform, "name", None) == "circular"]


def _checked(model: Any) -> Any:
    if model is not None and not isinstance(model, pymc.Model):
        raise TypeError(
            f"model must be a pymc.Model, but got a {type(model).__name__}. Pass the key first."
        )
    model = pymc.modelcontext(model)
    if not model.free_RVs:
        raise ValueError("The model must have a free variable, but has none. Add one with no data.")
    return model


def _domain(model: Any, position: Values, starts: Values) -> Domain:
    """PyMC leaves an angle unbounded, and repeats its density for ever."""
    angles = [model.rvs_to_values[rv].name for rv in _angles(model)]
    position, starts = (
        values | {name: np.angle(np.exp(1j * values[name])) for name in angles}
        for values in (position, starts)
    )
    lower, upper, periodic = (dict.fromkeys(angles, value) for value in (-np.pi, np.pi, True))
    integer = {}
    for value in model.discrete_value_vars:
        ends = integer_ends(model, model.values_to_rvs[value])
        lower[value.name], upper[value.name], integer[value.name] = *ends, True
    return read_domain(position, (lower, upper), starts, periodic, integer)


def _blamed(model: Any, position: Values, error: NoSupportError) -> ValueError:
    terms = graphs.compiled(model.value_vars, model.logp(sum=False), "FAST_COMPILE")
    owners = [*model.free_RVs, *model.observed_RVs, *model.potentials]
    values = terms(*(position[variable.name] for variable in model.value_vars))
    names = [repr(x.name) for x, y in zip(owners, values, strict=True) if not np.isfinite(y).all()]
    if not names:
        return error
    return ValueError(
        f"The model's log density must be finite somewhere, but that of {', '.join(names)} is not. "
        "Check the parameters of its distribution, and look for data that is outside its support. "
        "If the support is only small, pass a point inside in starts."
    )
