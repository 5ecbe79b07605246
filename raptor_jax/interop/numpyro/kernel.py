"""The kernel for `numpyro.infer.MCMC`."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, full_precision, is_traced
from raptor_jax.diagnostics.advice import SamplingWarning, advise_on_search
from raptor_jax.driver.kernels import Kernel, tuned_kernel
from raptor_jax.engine.job import Job
from raptor_jax.engine.options import Options
from raptor_jax.interop.numpyro.circles import Circles
from raptor_jax.interop.numpyro.gaps import Gaps
from raptor_jax.interop.numpyro.model import Model, Sites, check_function
from raptor_jax.interop.numpyro.prior import survey_prior, with_starts
from raptor_jax.interop.numpyro.reruns import Traces, traced_now
from raptor_jax.interop.numpyro.targets import naming_sites, target_for
from raptor_jax.space.layout import Layout


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["kernel", "gaps", "circles"], meta_fields=[]
)
@dataclasses.dataclass(frozen=True)
class _Tuned:
    """What warm-up chose. It travels in the state, so a saved state needs no second warm-up."""

    kernel: Kernel
    gaps: Gaps
    circles: Circles

    def opened(self, sampled: Sites) -> Sites:
        return self.gaps.opened(self.circles.opened(sampled))

    def energy(self, sampled: Sites, logdensity: Array) -> Array:
        """Of NumPyro's unconstrained values, from the log density of what is sampled."""
        return (
            jax.vmap(self.circles.logdensity)(sampled) if self.circles.bounded else 0
        ) - logdensity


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
        self._progress_bar, self._traces = progress_bar, Traces()

    @property
    def _sample_fn(self) -> bool:
        """`MCMC.run` reads this when it goes on from a state, and calls `init` if it is `None`."""
        self._traces.drop_stale(self)
        return True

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
                "jax.pmap. Call MCMC.run outside, or use sample_model."
            )
        model = Model(self.model, model_args, model_kwargs or {})
        key = streams.key_words(rng_key[1])
        prior = survey_prior(model, key)
        for name in prior.ends[0]:
            raise ValueError(
                f"RAPTOR's latent sites must be continuous, but {name!r} is discrete. If it is "
                "data, pass it as obs. If not, use sample_model."
            )
        if init_params is not None:
            prior = prior._replace(starts=with_starts(prior.starts, init_params))
        options = Options(num_chains=len(rng_key), progress=self._progress_bar, **self._options)
        job = Job.of(key, target_for(model, prior, []), options)
        self._traces.drop_stale(self)
        self._traces.begin(model, prior.position)
        with naming_sites(model, prior):
            kernel, (position, logdensity, mode), notes = tuned_kernel(job)
        for sentence in advise_on_search(notes, job.domain.layout):
            warnings.warn(sentence, SamplingWarning, stacklevel=4)

        tuned, sampled = (
            _Tuned(kernel, prior.gaps, prior.circles),
            job.domain.layout.unflatten(position),
        )
        z, energy = tuned.opened(sampled), tuned.energy(sampled, logdensity)
        return jax.device_put(
            RAPTORState(z, energy, np.zeros_like(energy), mode, rng_key[0], tuned)
        )

    @full_precision
    def sample(
        self, state: RAPTORState, model_args: tuple, model_kwargs: dict[str, Any] | None
    ) -> RAPTORState:
        tuned, gaps = state.tuned, state.tuned.gaps
        model, sampled = (
            Model(self.model, model_args, model_kwargs or {}),
            tuned.circles.closed(gaps.closed(state.z)),
        )
        self._traces.add(model)
        one = {name: leaf[0] for name, leaf in state.z.items()}
        if gaps.shapes:
            template, operands = traced_now(lambda free: gaps.check(model, free), one)
            template(operands, one)
        layout = Layout.of(sampled, 1)
        position, (onward, key) = layout.flatten(sampled), jax.random.split(state.rng_key)

        def of_flat(flat: Array) -> Array:
            own = layout.unflatten(flat)
            return model.logdensity(tuned.opened(own)) + tuned.circles.logdensity(own)

        template, operands = traced_now(of_flat, position[0], tuned.kernel.form.has_gradient)
        logdensity_fn = functools.partial(jax.jit(template.scalar), operands)
        draw, chances = tuned.kernel.moved(logdensity_fn, streams.key_words(key), position)
        sampled = layout.unflatten(draw.position)
        z, energy = tuned.opened(sampled), tuned.energy(sampled, draw.logdensity)
        return RAPTORState(z, energy, chances, draw.mode, onward, tuned)

    def postprocess_fn(
        self, model_args: tuple, model_kwargs: dict[str, Any] | None
    ) -> Callable[[Sites], Sites]:
        model = Model(self.model, model_args, model_kwargs or {})

        def constrain(free: Sites) -> Sites:
            template, operands = traced_now(model.constrain, free)
            return template(operands, free)

        return jax.jit(constrain)

    def get_diagnostics_str(self, state: RAPTORState) -> str:
        return f"acc. prob={np.asarray(state.accept_prob).mean():.2f}"
