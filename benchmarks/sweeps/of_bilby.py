"""bilby's priors, through `bilby.run_sampler`. Its likelihoods are called as they are."""

import contextlib
import inspect
import tempfile
from typing import Any

import bilby
import numpy as np

import raptor_jax as rj
from benchmarks.sweeps import judging

_VALUES = {"minimum": 0.5, "maximum": 3.0, "ncategories": 4, "values": [0.0, 1.5, 4.0]}
_VALUES |= {"xx": np.linspace(0, 2, 50), "yy": np.linspace(1, 3, 50)}
_LEVELS = {"ordinary": 2.5, "extreme": 0.05}


class _Nothing(bilby.Likelihood):
    def log_likelihood(self, parameters: Any = None) -> float:
        return 0.0


def names() -> list[str]:
    members = inspect.getmembers(bilby.core.prior, inspect.isclass)
    return [
        name
        for name, kind in members
        if issubclass(kind, bilby.core.prior.Prior) and not name.startswith("Conditional")
    ]


def example(name: str, kind: str) -> tuple[Any, np.ndarray]:
    family = getattr(bilby.core.prior, name)
    with contextlib.suppress(Exception):
        parameters = inspect.signature(family).parameters.items()
        required = [key for key, parameter in parameters if parameter.default is parameter.empty]
        prior = family(**{key: _VALUES.get(key, _LEVELS[kind]) for key in required})
        if np.ptp(draws := np.asarray(prior.sample(judging.REFERENCE_DRAWS), float)) > 0:
            return prior, draws
    raise judging.NoExampleError


def as_prior(name: str, kind: str) -> str:
    bilby.core.utils.logger.setLevel("ERROR")
    bilby.core.utils.random.seed(0)
    prior, theirs = example(name, kind)
    with tempfile.TemporaryDirectory() as folder:
        options = {"outdir": folder, "save": False, "progress": False, "max_evaluations": 4000}
        bilby.run_sampler(_Nothing(), {"theta": prior}, sampler="raptor_jax", **options)
        result = rj.load(f"{folder}/raptor_jax_label")
    return judging.prior_verdict(result, result.draws, theirs)
