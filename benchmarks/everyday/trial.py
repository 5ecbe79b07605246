"""One cold run of one sampler on one posterior."""

import functools
import resource
import time
import warnings
from collections.abc import Callable

import jax
import numpyro
from numpyro.infer import MCMC, NUTS

from benchmarks.everyday.posteriors import MODELS, data_of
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


def _ours(name: str, seed: int) -> tuple[dict, Row]:
    result = sample_model(seed, MODELS[name], data_of(name), progress=False)
    figures = {
        "warnings": result.warnings,
        "evidence": list(result.log_evidence()),
        "calls": result.num_evaluations,
        "modes": len(result.modes().weights),
    }
    return result.draws | result.aux, figures


def measure(name: str, sampler: str, seed: int) -> Row:
    warnings.simplefilter("ignore")
    began = time.process_time()
    sites, figures = jax.block_until_ready((_nuts if sampler == "nuts" else _ours)(name, seed))
    seconds, peak = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(sites))
    figures |= {"seconds": seconds, "peak_mb": peak * 1024 / 1e6, "draws_mb": size / 1e6}
    errors = (reference := answer(name)).cdf_errors(sites)
    worst = max(errors, key=errors.__getitem__)
    return figures | {"cdf_error": errors[worst], "worst": worst, "limit": reference.limit}
