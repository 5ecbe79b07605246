"""PyMC's distributions, and its transforms of a normal, through `sample_model`."""

import contextlib
import inspect
from typing import Any

import jax
import numpy as np
import pymc as pm

from benchmarks.sweeps import judging
from raptor_jax.interop.pymc import sample_model
from raptor_jax.interop.pymc.entry import target_for
from raptor_jax.interop.pymc.starts import find_starts

_LEVELS = {"ordinary": (2.5, 0.4), "extreme": (100, 0.05)}
_SCALARS = {
    "lower": -1.0,
    "upper": 4.0,
    "p": 0.3,
    "q": 0.3,
    "psi": 0.6,
    "n": 5,
    "c": 1.0,
    "N": 20,
    "k": 8,
    "K": 3,
}
_VECTORS = {
    "mu": np.zeros(3),
    "cov": np.eye(3),
    "scale": np.eye(3),
    "a": np.ones(3),
    "p": np.ones(3) / 3,
    "n": 3,
}
_SKIPPED = "args", "kwargs", "size", "shape", "return_matrix"


def names() -> list[str]:
    families = [
        name
        for name, kind in inspect.getmembers(pm.distributions, inspect.isclass)
        if issubclass(kind, pm.Distribution)
        and kind not in (pm.Distribution, pm.Continuous, pm.Discrete)
    ]
    return [*families, *(f"transforms.{name}" for name in pm.distributions.transforms.__all__)]


def example(name: str, kind: str) -> tuple[Any, dict[str, Any], np.ndarray]:
    """With as many of its leading parameters as it takes: the later ones are alternatives."""
    family = getattr(pm, name)
    parameters = [x for x in inspect.signature(family.dist).parameters if x not in _SKIPPED]
    is_vector = family.__module__.endswith("multivariate")
    for level in _LEVELS[kind]:
        for count in range(len(parameters), -1, -1):
            values = _SCALARS | (_VECTORS | {"a": level * np.ones(3)} if is_vector else {})
            arguments = {x: values.get(x, level) for x in parameters[:count]}
            with contextlib.suppress(Exception):
                made = family.dist(**arguments)
                draws = pm.draw(made, judging.REFERENCE_DRAWS, random_seed=1, mode="FAST_COMPILE")
                if not np.isnan(pm.logp(made, draws[0]).eval(mode="FAST_COMPILE")).any():
                    return family, arguments, draws
    raise judging.NoExampleError


def as_prior(name: str, kind: str) -> str:
    if name.startswith("transforms."):
        return _of_transform(getattr(pm.distributions.transforms, name.split(".")[1]), kind)
    family, arguments, theirs = example(name, kind)
    with pm.Model():
        family("theta", **arguments)
        result = sample_model(0, **judging.OPTIONS)
    return judging.prior_verdict(result, result.draws["theta"], theirs)


def _of_transform(transform: Any, kind: str) -> str:
    """It narrows a normal's support, so the result must say that the prior is not normalised."""
    if inspect.isclass(transform) or not hasattr(transform, "backward") or kind == "extreme":
        raise judging.NoExampleError
    with pm.Model():
        pm.Normal("theta", shape=3, transform=transform)
        result = sample_model(0, **judging.OPTIONS)
    return "noted" if "theta is not normalised" in repr(result) else "wrong: no note"


def as_density(name: str, kind: str) -> str:
    """One parameter is multiplied by a free number, and so is often invalid."""
    if name.startswith("transforms."):
        raise judging.NoExampleError
    family, arguments, draws = example(name, kind)
    floats = [k for k, x in arguments.items() if np.asarray(x).dtype.kind == "f"]
    if not floats:
        raise judging.NoExampleError
    with pm.Model() as model:
        scale = pm.Normal("theta", 1, 2)
        arguments = {
            k: float(x) if k not in ("n", "N", "k", "K") and np.ndim(x) == 0 else x
            for k, x in arguments.items()
        }
        family("y", **arguments | {floats[-1]: scale * arguments[floats[-1]]}, observed=draws[0])
    scales, own = (
        np.append(np.random.default_rng(0).normal(1, 1.5, 7), 1),
        model.compile_logp(mode="FAST_COMPILE"),
    )
    starts = find_starts(model, np.zeros(2, np.uint32), {})
    density = target_for(model, *starts, [], False).density
    ours = jax.jit(jax.vmap(lambda x: density.template(density.operands, x[None])[0]))(scales)
    return judging.density_verdict(ours, [own({"theta": np.array(x)}) for x in scales])
