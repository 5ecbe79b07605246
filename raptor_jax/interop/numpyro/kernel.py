"""The kernel for `numpyro.infer.MCMC`."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, full_precision, is_traced, ranks
from raptor_jax.diagnostics.advice import SamplingWarning, advise_on_search
from raptor_jax.driver.hosted import warm_up_hosted
from raptor_jax.driver.inputs import read_domain
from raptor_jax.driver.job import Job
from raptor_jax.interop.numpyro.model import Model, Sites, as_density, check_function
from raptor_jax.interop.numpyro.prior import survey_prior, with_starts
from raptor_jax.samplers.frozen import advance
from raptor_jax.samplers.jumping import jumping_raptor, proposal_of
from raptor_jax.samplers.state import State
from raptor_jax.space.layout import Layout
from raptor_jax.warmup.modes import Partition


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["state", "stride", "partition"],
    meta_fields=["has_gradient"],
)
@dataclasses.dataclass(frozen=True)
class _Tuned:
    """What warm-up chose. It travels in the state, so a saved state needs no second warm-up."""

    state: State
    stride: Array
    partition: Partition
    """With the modes numbered from the heaviest."""
    has_gradient: bool


class RAPTORState(NamedTuple):
    """The state of all chains. The first four fields can be named in `extra_fields`.

    Attributes:
        z: the latent sites, unconstrained.
        potential_energy: minus the log density of `z`.
        accept_prob: the acceptance probability of the last proposal.
        mode: each chain's mode, numbered from the heaviest as warm-up weighed them.
    """

    z: Sites
    potential_energy: Float[Array, " chain"]
    accept_prob: Float[Array, " chain"]
    mode: Int[Array, " chain"]
    rng_key: Array
    tuned: _Tuned


class RAPTOR(MCMCKernel):
    """The sampler of `rj.sample`, as a NumPyro kernel.

        MCMC(RAPTOR(model), num_warmup=0, num_samples=500, num_chains=64, chain_method="vectorized")

    `init` runs the whole warm-up, searching from prior draws and any `init_params`, and issues its
    doubts as `rj.SamplingWarning`. NumPyro's `num_warmup` only discards that many further draws.
    Each draw is several steps of the frozen sampler. For the modes' weights, the evidence and
    warnings about the draws, use `sample_model`.

    Args:
        model: a function whose latent sites are all continuous.
        num_components: as in `rj.sample`.
        effort: as in `rj.sample`.
        progress_bar: show a bar during warm-up, which `MCMC`'s own bar does not cover.
    """

    sample_field = "z"
    is_ensemble_kernel = True
    _sample_fn = True  # without it, `MCMC.run` calls `init` again after `MCMC.warmup`

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        num_components: int | None = None,
        effort: float = 1.0,
        progress_bar: bool = False,
    ) -> None:
        check_function(model)
        self.model = model
        self._options: dict[str, Any] = {"num_components": num_components, "effort": effort}
        self._progress_bar = progress_bar

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Sites | None = None,
        model_args: tuple = (),
        model_kwargs: dict[str, Any] | None = None,
    ) -> RAPTORState:
        if is_prng_key(rng_key):
            raise ValueError(
                "RAPTOR warms up all its chains together, but was given one chain at a time. Pass "
                'chain_method="vectorized" and num_chains of 2 or more to MCMC; 64 is a good start.'
            )
        if is_traced(rng_key, model_args, model_kwargs, init_params, jax.device_put(np.zeros(()))):
            raise ValueError(
                "RAPTOR warms up from the host, but was called under jax.jit, jax.vmap or "
                "jax.pmap. Call MCMC.run outside, or use sample_model with num_components."
            )
        model = Model(self.model, model_args, model_kwargs or {})
        key = streams.key_words(rng_key[1])
        position, starts, is_data_traced = survey_prior(model, key)
        starts = starts if init_params is None else with_starts(starts, init_params)
        domain = read_domain(position, None, starts, None)
        logdensity_fn, args = as_density(model, is_data_traced)
        options = {"args": args, "has_aux": True, "num_chains": len(rng_key), **self._options}
        job = Job.of(key, logdensity_fn, domain, **options)
        frozen, has_gradient = warm_up_hosted(job, self._progress_bar)
        for sentence in advise_on_search(frozen.notes, domain.layout):
            warnings.warn(sentence, SamplingWarning, stacklevel=4)

        state, groups = frozen.state, frozen.partition.groups
        masses = np.bincount(groups, state.mixture.weights, len(groups))
        partition = frozen.partition._replace(groups=ranks(masses)[groups].astype(np.int32))
        with np.errstate(all="ignore"):
            mode = partition.mode_of(proposal_of(state).assign(state.position.T).responsibilities)
        z, energy = domain.layout.unflatten(state.position), -state.logdensity
        tuned = _Tuned(state, frozen.stride, partition, has_gradient)
        return jax.device_put(
            RAPTORState(z, energy, np.zeros_like(energy), mode, rng_key[0], tuned)
        )

    @full_precision
    def sample(
        self, state: RAPTORState, model_args: tuple, model_kwargs: dict[str, Any] | None
    ) -> RAPTORState:
        tuned, layout = state.tuned, Layout.of(state.z, 1)
        model = Model(self.model, model_args, model_kwargs or {})
        logdensity_fn = jax.jit(lambda flat: model.logdensity(layout.unflatten(flat)))
        sampler = jumping_raptor(logdensity_fn, gradient_weight=float(tuned.has_gradient))
        key, position = jnp.asarray(streams.key_words(state.rng_key)), layout.flatten(state.z)
        # The data may have changed since warm-up, and a stale log density could freeze a chain.
        inner = sampler.refresh(tuned.state._replace(key=key, position=position))
        inner, packed = advance(sampler, inner, (), tuned.stride, tuned.partition.mode_of, length=1)
        chunk = packed.unpack()
        return state._replace(
            z=layout.unflatten(inner.position),
            potential_energy=-inner.logdensity,
            accept_prob=chunk.attempts.probability[:, 0],
            mode=chunk.label[:, 0],
            tuned=dataclasses.replace(tuned, state=inner),
        )

    def postprocess_fn(
        self, model_args: tuple, model_kwargs: dict[str, Any] | None
    ) -> Callable[[Sites], Sites]:
        return jax.jit(Model(self.model, model_args, model_kwargs or {}).constrain)

    def get_diagnostics_str(self, state: RAPTORState) -> str:
        return f"acc. prob={np.asarray(state.accept_prob).mean():.2f}"
