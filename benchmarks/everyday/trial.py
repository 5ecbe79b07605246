"""One cold run of one sampler on one posterior."""

import functools
import importlib
import resource
import time
import warnings
from collections.abc import Callable

import jax
import numpy as np
import numpyro
from arviz_stats.base import array_stats
from jax.flatten_util import ravel_pytree
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import initialize_model

from benchmarks.everyday.posteriors import MODELS, columns, data_of
from benchmarks.everyday.references import answer
from benchmarks.workers import Row
from raptor_jax.interop.numpyro import sample_model


def in_turn(chain: Callable) -> Callable:
    """NumPyro's own "sequential" compiles anew for each chain, and takes three times as long."""
    return functools.partial(jax.lax.map, chain)


def _nuts(name: str, seed: int) -> tuple[dict, Row]:
    numpyro.enable_validation(False)  # or an overflow at the first random start is an error
    sizes = {"num_warmup": 1000, "num_samples": 1000, "num_chains": 4}
    chains = MCMC(NUTS(MODELS[name]), **sizes, chain_method=in_turn, progress_bar=False)
    chains.run(jax.random.key(seed), data_of(name))
    return chains.get_samples(True), {"divergences": chains.get_extra_fields()["diverging"].sum()}


def _nutpie(name: str, seed: int) -> tuple[dict, Row]:
    """Four chains at its defaults, calling the model's jitted gradient as its JAX back end does."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    numpyro.enable_validation(False)
    model = initialize_model(jax.random.key(seed), MODELS[name], model_args=(data_of(name),))
    first, unravel = ravel_pytree(model.param_info.z)
    compiled = jax.jit(jax.value_and_grad(lambda x: -model.potential_fn(unravel(x))))

    def with_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = compiled(x)
        return float(value), np.asarray(gradient)

    functions = lambda: with_gradient, lambda *_: lambda x: {"x": np.array(x)}
    wrapped = from_pyfunc(first.size, *functions, [np.dtype(float)], [first.shape], ["x"])
    trace = nutpie.sample(wrapped, chains=4, cores=1, seed=seed, progress_bar=False)
    constrain = jax.jit(jax.vmap(jax.vmap(lambda x: model.postprocess_fn(unravel(x)))))
    return constrain(trace.posterior["x"].values), {}


def _ours(name: str, seed: int) -> tuple[dict, Row]:
    result = sample_model(seed, MODELS[name], data_of(name), progress=False)
    figures = {
        "warnings": result.warnings,
        "evidence": list(result.log_evidence()),
        "calls": result.num_evaluations,
        "modes": len(result.modes().weights),
    }
    return result.draws | result.aux, figures


SAMPLERS = {"raptor_jax": _ours, "nuts": _nuts, "nutpie": _nutpie}


def measure(name: str, sampler: str, seed: int) -> Row:
    warnings.simplefilter("ignore")
    if sampler == "nutpie":
        importlib.import_module(sampler)  # outside the clock, as the other imports are
    began = time.process_time()
    sites, figures = jax.block_until_ready(SAMPLERS[sampler](name, seed))
    seconds, peak = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(sites))
    figures |= {"seconds": seconds, "peak_mb": peak * 1024 / 1e6, "draws_mb": size / 1e6}
    errors = (reference := answer(name)).cdf_errors(sites)
    worst = max(errors, key=errors.__getitem__)
    draws = columns(sites)
    sizes = [array_stats.ess(draws[x], chain_axis=0, draw_axis=1, method="bulk") for x in errors]
    figures["size"] = float(np.nanmin(sizes))
    return figures | {"cdf_error": errors[worst], "worst": worst, "limit": reference.limit}
