"""`sample_model`: `sample` for a NumPyro model."""

from collections.abc import Callable, Mapping
from typing import Any

from jaxtyping import PRNGKeyArray

from raptor_jax.base import streams
from raptor_jax.driver.checkpoints.reading import is_older_run
from raptor_jax.driver.running import run
from raptor_jax.interop.numpyro.model import Model, check_function
from raptor_jax.interop.numpyro.prior import read_starts, survey_prior
from raptor_jax.interop.numpyro.targets import naming_sites, target_for
from raptor_jax.interop.options import read_options
from raptor_jax.result.result import Result


def sample_model(
    key: PRNGKeyArray | int,
    model: Callable[..., Any],
    *model_args: Any,
    model_kwargs: Mapping[str, Any] | None = None,
    starts: Mapping[str, Any] | None = None,
    **options: Any,
) -> Result:
    """Find the modes of a NumPyro model's posterior, weigh them, and draw from it.

    The search starts from prior draws. In the result, `draws` and `modes().means` hold the latent
    sites on the constrained scale, `aux` the deterministic sites, and `logdensity` the log joint
    density. With proper priors, `log_evidence()` is the log marginal likelihood. The mixture, and
    the coordinates that warnings name, are on NumPyro's unconstrained scale. `to_arviz()` adds
    the data, the pointwise log likelihood and the plates.

    Args:
        key: a PRNG key or an integer seed.
        model: a function with `numpyro.sample` statements. Latent sites may be discrete.
        *model_args: its positional arguments.
        model_kwargs: its keyword arguments.
        starts: more places to search from: constrained values of latent sites, with a leading
            axis. Sites that are left out are drawn from the prior.
        **options: `num_chains`, `num_draws`, `thin`, `num_components`, `effort`, `progress`,
            `checkpoint`, `mesh`, `max_evaluations`, `max_seconds` and `warm_start`, as in
            `rj.sample`.
    """
    check_function(model)
    remedy = 'Pass keyword arguments of the model as model_kwargs={"{name}": ...}.'
    read, bound = read_options(options, remedy), Model(model, model_args, dict(model_kwargs or {}))
    prior = survey_prior(bound, streams.key_words(key), starts)
    given = list(read_starts(starts)[0].values())
    target = target_for(bound, prior, given, is_older_run(read.checkpoint))
    with naming_sites(bound, prior):
        return run(key, target, read)
