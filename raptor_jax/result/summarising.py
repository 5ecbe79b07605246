"""From a run to the `Result` that its user reads."""

import dataclasses
import math
import warnings
from typing import NamedTuple

import jax
import numpy as np

from raptor_jax.base.backend import Array, Tree, is_traced, join, namespace, take
from raptor_jax.base.checks import fits_in_memory, fits_on_devices
from raptor_jax.diagnostics.mixing import Mixing, first_draws, label_means, mixing
from raptor_jax.diagnostics.weighted import moments
from raptor_jax.draw.records import ChainRun, Run
from raptor_jax.draw.unfolding import refolded
from raptor_jax.draw.weighted import WeightedRun
from raptor_jax.engine.job import Job
from raptor_jax.result import assessing
from raptor_jax.result.description import Description
from raptor_jax.result.piles import with_piles
from raptor_jax.result.result import Details, Memory, Result
from raptor_jax.result.symmetry.counting import with_copies_counted
from raptor_jax.result.symmetry.folding import with_copies
from raptor_jax.space.bounds import Space
from raptor_jax.space.exchanges import Exchange, num_copies
from raptor_jax.space.layout import Layout
from raptor_jax.target.target import Presentation, Target


class Form(NamedTuple):
    """What a result needs beside its run. A job has it, and so has a checkpoint.

    Attributes:
        is_trimmed: whether the mixture loses its empty components.
        key, shape: for resampling weighted points into (chains, draws).
        aux: any tree with the structure of the density's.
    """

    layout: Layout
    space: Space
    presentation: Presentation
    is_trimmed: bool
    key: Array
    shape: tuple[int, int]
    aux: Tree

    @classmethod
    def of(cls, job: Job) -> "Form":
        options, domain = job.options, job.domain
        is_trimmed = options.num_components is None and not job.is_traced
        draws = job.key, (options.num_chains, options.num_draws), job.programs.aux_shapes
        return cls(domain.layout, domain.space, job.target.presentation, is_trimmed, *draws)


def summarise(run: Run | ChainRun | WeightedRun, form: Form) -> Result:
    symmetries, treatment, whole = form.presentation.symmetries, form.presentation.treatment, None
    copies = run.copies if isinstance(run, Run) else None
    with np.errstate(all="ignore"):
        if copies is not None:
            whole = copies.position
        elif isinstance(run, ChainRun) and form.space.fold is not None:
            whole, run = run.kept.position, _of_one_copy(run, symmetries.sampled, form.space)
        kept, mixture, cost, figures, means, earlier = (
            assessing.of_run(run, form.space)
            if isinstance(run, Run)
            else assessing.of_chains(run, form.space)
            if isinstance(run, ChainRun)
            else assessing.of_weighted(run, form.space, form.key, form.shape, form.aux)
        )
        is_inline = is_traced(kept)
        result = Result(
            draws=form.layout.unflatten(kept.position if whole is None else whole),
            logdensity=kept.logdensity,
            aux=kept.aux,
            mode=kept.mode,
            is_accepted=kept.is_accepted,
            _mixture=take(mixture, mixture.weights > 0) if form.is_trimmed else mixture,
            num_evaluations=cost if is_inline else int(cost) * treatment.num_calls,
            _details=Details(
                figures,
                means,
                form.space,
                periods=form.space.periods,
                is_held=copies and copies.is_held,
            ),
            _layout=form.layout,
            _model=Description(
                improper=form.presentation.improper, is_model=form.presentation.is_model
            ),
            _fit=Memory(earlier, is_inline, treatment),
            _symmetries=symmetries,
        )
        result = _as_the_users(result, form.presentation)
        if copies is not None:
            return with_copies_counted(result, copies, num_copies(symmetries.sampled))
        return result if whole is None else with_copies(result)


def _of_one_copy(run: ChainRun, exchanges: tuple[Exchange, ...], space: Space) -> ChainRun:
    """With the ratios that make its evidence the whole posterior's."""
    kept, frozen, more = run.kept, run.frozen, math.log(num_copies(exchanges))
    position = refolded(exchanges, space, kept.position)
    ratios = jax.tree.map(lambda x: x + more, (frozen.proposal_ratios, frozen.chain_ratios))
    return run._replace(
        kept=kept._replace(position=position, log_ratio=kept.log_ratio + more),
        frozen=frozen._replace(proposal_ratios=ratios[0], chain_ratios=ratios[1]),
    )


def _as_the_users(result: Result, presentation: Presentation) -> Result:
    """With the positions, the log density and the aux that the user wrote."""
    if presentation.is_model:
        draws, aux, logdensity = result.aux
        result = with_piles(result, draws)
    elif presentation.has_prior:
        draws, log_prior, aux = result.aux
        logdensity = result.logdensity - log_prior
    else:
        return result
    result = dataclasses.replace(result, logdensity=logdensity, aux=aux)
    return result if draws is None else _transformed(result, draws, presentation.periods)


def _transformed(result: Result, draws: Tree, given: tuple[float, ...] | None) -> Result:
    """With draws that are any function of its own. The mixture and the warnings are kept."""
    size, reliability = len(result._details.mode_means), result._details.figures.reliability
    layout, dtype = Layout.of(draws, 2), result.logdensity.dtype
    periods = None if given is None else np.array(given, dtype)

    def figures_of(leaf: Array, own: Array) -> tuple[Array, Mixing]:
        flat, own = leaf.reshape(*leaf.shape[:2], -1), own.reshape(-1) if own.any() else None
        flat, xp = flat if flat.dtype.kind == "f" else flat.astype(dtype), namespace(flat)
        centres = xp.broadcast_to(flat[:1, 0], (size, flat.shape[2]))
        if own is not None:  # each mode is unrolled about one of its own draws
            centres = first_draws(flat, result.mode, size)
        found = mixing(flat, own) if reliability is None else moments(flat, reliability, own)
        return label_means(flat, result.mode, centres, own).T, found

    by_leaf = layout.unflatten(np.zeros(layout.size) if periods is None else periods)
    pairs = zip(jax.tree.leaves(draws), jax.tree.leaves(by_leaf), strict=True)
    means, found = join(*(figures_of(*pair) for pair in pairs if pair[0].size))
    # Constants, such as the zeros of a Cholesky factor, have no diagnostics.
    blank = namespace(found).where(found.deviation > 0, 0, np.nan)
    found = found._replace(rhat=found.rhat + blank, effective_size=found.effective_size + blank)
    details = result._details._replace(mode_means=means.T, transformed=found, periods=periods)
    return dataclasses.replace(result, draws=draws, _details=details)


def rehearsed(target: Target) -> Target:
    """Describe one draw of a model now, so that no whole run is lost to a failure at its end."""
    if (variables := target.variables) is None or target.is_traced:
        return target
    shapes = target.density.template.outputs[1][0]
    try:
        variables.describe({k: np.zeros((1, 1, *x.shape), x.dtype) for k, x in shapes.items()})
    except Exception as error:
        warnings.warn(
            "The model's data and log likelihood cannot be traced for ArviZ, so to_arviz will have "
            f"the draws alone: {error!r:.300}",
            stacklevel=5,
        )
        variables = variables._replace(describe=lambda _: Description())
    return dataclasses.replace(target, variables=variables)


def attached(result: Result, target: Target) -> Result:
    """With what only the call itself can give: its model, and what was carried along unsampled."""
    model = result._model if target.variables is None else target.variables.describe(result.draws)
    model = dataclasses.replace(
        model, improper=result._model.improper, is_model=result._model.is_model, place=target.place
    )
    rest = target.domain.rest
    return dataclasses.replace(result, draws=rest.restored(result.draws), _rest=rest, _model=model)


def placed(result: Result) -> Result:
    """On the device. Draws that outgrow it stay on the host, or on disk as read-only maps.

    This comes last, so that nothing is copied there which the user never sees.
    """
    if is_traced(result.logdensity):
        return result
    arrays = {name: getattr(result, name) for name in ("logdensity", "aux", "mode", "is_accepted")}
    arrays["draws"] = result._sampled
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(arrays))
    if fits_in_memory(size) and fits_on_devices(size):
        arrays = jax.tree.map(_on_device, arrays)
    arrays["draws"] = result._rest.restored(arrays["draws"])
    return dataclasses.replace(result, _mixture=jax.device_put(result._mixture), **arrays)


def _on_device(array: np.ndarray) -> Array:
    """A checkpoint's float64 stays whole, as NumPy, where JAX would round it to float32."""
    array = np.array(array) if isinstance(array, np.memmap) else array
    is_held = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
    return jax.device_put(array) if is_held else array
