"""NumPyro's distributions, and its transforms of a normal, through `sample_model`."""

import contextlib
import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro.distributions import constraints, transforms

from benchmarks.sweeps import judging
from raptor_jax.base import streams
from raptor_jax.interop.numpyro import sample_model
from raptor_jax.interop.numpyro.model import Model
from raptor_jax.interop.numpyro.prior import survey_prior
from raptor_jax.interop.numpyro.targets import target_for

_LEVELS = {"ordinary": (0.7, 2.0, -0.3), "extreme": (-3.0, 4.0, 2.0)}
_BY_NAME = {"dimension": 3, "num_steps": 3, "low": -1.0, "high": 3.0, "loc": 0.5, "scale": 2.0}
_BY_NAME |= {"exponent": 2.0, "event_shape": (3,), "temperature": 0.5}


def names() -> list[str]:
    pairs = (dist, dist.Distribution), (transforms, transforms.Transform)
    return [
        name
        for module, base in pairs
        for name, kind in inspect.getmembers(module, inspect.isclass)
        if issubclass(kind, base) and kind is not base
    ]


def _value(name: str, constraint: Any, level: float) -> Any:
    if constraint is None or constraints.is_dependent(constraint):
        return _BY_NAME[name]
    if constraint.is_discrete:
        return 5
    onto = transforms.biject_to(constraint)
    return onto(jnp.full(onto.inverse_shape((3,) * constraint.event_dim), level))


def _arguments(kind: type, level: float) -> dict[str, Any]:
    """Those without a default, those with a number for one, and the first of the alternatives."""
    ranges, given = getattr(kind, "arg_constraints", {}), {}
    has_alternative = False
    for name, parameter in inspect.signature(kind).parameters.items():
        is_alternative = parameter.default is None and name in ranges and not has_alternative
        has_alternative |= is_alternative
        is_number = isinstance(parameter.default, float) and name in ranges
        if parameter.default is parameter.empty or is_alternative or is_number:
            given[name] = _value(name, ranges.get(name), level)
    return given


def example(name: str, kind: str) -> tuple[Any, dict[str, Any], jax.Array]:
    """A function that builds the distribution, its arguments, and its own draws."""
    family = getattr(dist, name, None) or getattr(transforms, name)

    def build(**arguments: Any) -> dist.Distribution:
        if isinstance(made := family(**arguments), dist.Distribution):
            return made
        base = dist.Normal(jnp.zeros((3,) * made.domain.event_dim)).to_event(made.domain.event_dim)
        inner = transforms.biject_to(made.domain)
        return dist.TransformedDistribution(base, [inner, made])

    for level in _LEVELS[kind]:
        with contextlib.suppress(Exception):
            made = build(**(arguments := _arguments(family, level)))
            draws = made.sample(jax.random.key(1), (judging.REFERENCE_DRAWS,))
            if draws.size and np.isfinite(np.median(made.log_prob(draws))):
                return build, arguments, draws
    raise judging.NoExampleError


def as_prior(name: str, kind: str) -> str:
    build, arguments, theirs = example(name, kind)
    result = sample_model(0, lambda: numpyro.sample("theta", build(**arguments)), **judging.OPTIONS)
    return judging.prior_verdict(result, result.draws["theta"], theirs)


def as_density(name: str, kind: str) -> str:
    """One parameter is multiplied by a free number, and so is often invalid."""
    build, arguments, draws = example(name, kind)
    floats = [k for k, x in arguments.items() if jnp.issubdtype(jnp.asarray(x).dtype, np.floating)]
    if not floats or (
        isinstance(build(**arguments), dist.TransformedDistribution) and name.endswith("Transform")
    ):
        raise judging.NoExampleError
    free, scales = (
        floats[-1],
        (
            np.random.default_rng(0).normal(1, 1.5, 8)
            if jnp.ndim(arguments[floats[-1]]) == 0
            else [1.0, -1.0]
        ),
    )

    def model(scale: Any = None) -> None:
        scale = numpyro.sample("theta", dist.Normal(1, 2), obs=scale)
        numpyro.sample("y", build(**arguments | {free: scale * arguments[free]}), obs=draws[0])

    def theirs(scale: float) -> float:
        try:
            return numpyro.infer.util.log_density(model, (scale,), {}, {})[0]
        except ValueError:  # as NumPyro checks its parameters outside a trace
            return -np.inf

    bound = Model(model, (), {})
    with numpyro.validation_enabled(True):
        template, operands, *_ = target_for(
            bound, survey_prior(bound, streams.key_words(0)), []
        ).density
        ours = jax.jit(jax.vmap(lambda x: template(operands, x[None])[0]))(np.array(scales))
        return judging.density_verdict(ours, list(map(theirs, scales)))
