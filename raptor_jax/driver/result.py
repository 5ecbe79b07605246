"""What `sample` returns."""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from raptor_jax.base.backend import Array, Tree, is_traced, join, namespace, take
from raptor_jax.base.checks import fits_in_memory, fits_on_devices
from raptor_jax.diagnostics.advice import Figures, advise, describe_gradient, describe_search
from raptor_jax.diagnostics.combinations import WellFigures
from raptor_jax.diagnostics.evidence import Evidence
from raptor_jax.diagnostics.mixing import Mixing, label_means, mixing
from raptor_jax.diagnostics.summary import summarize
from raptor_jax.diagnostics.weighted import moments
from raptor_jax.driver.arviz import Description, as_arviz
from raptor_jax.driver.records import Kept, Totals, assess
from raptor_jax.driver.tables import Table, as_html, as_text, shortened
from raptor_jax.fit.outcome import Frozen
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.samplers.transported import mixture_of
from raptor_jax.space.bounds import Space
from raptor_jax.space.layout import Layout
from raptor_jax.space.rest import Rest

_MAX_ROWS = 20
_CHILDREN = (
    *("draws", "logdensity", "aux", "mode", "is_accepted", "mixture", "num_evaluations"),
    *("_details", "_model"),
)


class Modes(NamedTuple):
    """The modes, heaviest first.

    If they are countless combinations of wells, up to 1,024 of the heaviest get a row each, and one
    last row pools the rest.

    Attributes:
        weights: each mode's share of the draws.
        errors: the standard errors of those, from the spread between chains or weighted points.
        means: a position with a leading mode axis: the mean within each mode.
        crossings: how often a chain entered the mode from another, between one draw and the next.
    """

    weights: Float[Array, " mode"]
    errors: Float[Array, " mode"]
    means: Tree
    crossings: Int[Array, " mode"]


class _Details(NamedTuple):
    figures: Figures
    mode_means: Float[Array, "K d"]
    space: Space
    transformed: Mixing | None = None
    """Of the draws, when they are a function of what was sampled: see `transformed`."""


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The draws of `rj.sample`, and what they say.

    It is a pytree. After `jax.vmap`, every array has the batch axes first, and
    `jax.tree.map(lambda leaf: leaf[i], result)` is one fit.

    Attributes:
        draws: the position's pytree, on the user's scale, with leaves of shape (chain, draw, ...).
        logdensity: `logdensity_fn` at each draw; with a prior, that is the log likelihood.
        aux: with `has_aux`, the second output at each draw.
        mode: each draw's mode, as an index into `modes()`.
        is_accepted: whether the last proposal before each draw was accepted.
        mixture: the frozen mixture. It lives on the flat unconstrained scale: see `constrain`.
        num_evaluations: the density calls, warm-up included, with a gradient counted as three.
    """

    draws: Tree
    logdensity: Float[Array, "chain draw"]
    aux: Tree
    mode: Int[Array, "chain draw"]
    is_accepted: Bool[Array, "chain draw"]
    mixture: Mixture
    num_evaluations: Any
    _details: _Details
    _layout: Layout
    _rest: Rest = dataclasses.field(default_factory=Rest)
    _model: Description = dataclasses.field(default_factory=Description)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Tree]], tuple]:
        fields = vars(self) | {"draws": self._sampled, "_model": self._model.for_pytree()}
        children = [(jax.tree_util.GetAttrKey(name), fields[name]) for name in _CHILDREN]
        return children, (self._layout, self._rest)

    @classmethod
    def tree_unflatten(cls, static: tuple, children: Iterable[Tree]) -> "Result":
        fields = dict(zip(_CHILDREN, children, strict=True))
        fields["draws"] = static[1].restored(fields["draws"])
        return cls(**fields, _layout=static[0], _rest=static[1])

    @property
    def _sampled(self) -> Tree:
        """The draws, less what was only carried along."""
        return self._rest.removed(self.draws)

    @property
    def names(self) -> list[str]:
        """A name for each coordinate of the flat position, such as "beta[2]"."""
        return self._shown.names

    @property
    def _shown(self) -> Layout:
        """Of the draws, whereas `_layout` is of what was sampled."""
        if self._details.transformed is None:
            return self._layout
        return Layout.of(self.draws, self.logdensity.ndim)

    @property
    def warnings(self) -> list[str]:
        """The reasons not to trust the run, each with what to try. Empty for a healthy run.

        Nothing can be issued from inside `jax.jit` or `jax.vmap`: return the result, and read this.
        """
        if is_traced(self):
            raise TypeError(
                "warnings are sentences, which cannot be made inside jax.jit or jax.vmap. Return "
                "the Result from the traced function, and read its warnings outside."
            )
        figures, shape = jax.device_get(self._details.figures), self.logdensity.shape
        return [
            f"Fit {', '.join(map(str, index))}: {sentence}" if index else sentence
            for index in np.ndindex(shape[:-2])
            for sentence in advise(take(figures, index), self._layout, shape[-2:])
        ]

    def modes(self) -> Modes:
        """The modes that were found, with their weights.

        Traced or batched, there is a row for every component, and the spare rows weigh nothing.
        """
        figures = self._details.figures
        means = self._shown.unflatten(self._details.mode_means)
        modes = Modes(figures.modes.mean, figures.modes.error, means, figures.crossings)
        if not is_traced(self) and self.logdensity.ndim == 2:
            modes = jax.device_get(modes)
            modes = take(modes, modes.weights > 0)
        return modes._replace(means=self._rest.restored(modes.means))

    def log_evidence(self) -> Evidence:
        """The log of the integral of exp(logdensity_fn) and any prior, as `.value` and `.error`.

        The value can be differentiated by `args`, or by what the density closes over. Its gradient
        is the posterior mean of the log density's. All else in a result has the derivative zero.
        """
        return self._details.figures.evidence

    def constrain(self, points: Float[Array, "... d"]) -> Float[Array, "... d"]:
        """Flat points on the mixture's scale, such as `mixture.means`, on the user's scale."""
        self._check_single("constrain")
        if self._details.transformed is not None:
            raise ValueError(
                "constrain needs draws that were sampled as they are, but these were transformed "
                "by a model or a prior. For a NumPyro model use numpyro.infer.util.constrain_fn; "
                "otherwise plot result.mixture on its own scale."
            )
        space = self._details.space if is_traced(self) else jax.device_get(self._details.space)
        free = namespace(space, points).asarray(points)
        return space.constrain(free.reshape(-1, self._layout.size).T)[0].T.reshape(free.shape)

    def summary(self) -> Table:
        """A dict of columns that prints as a table, with a row for each coordinate.

        The columns are name, mean, sd, q5, median, q95, and from arviz-stats mcse_mean, ess_bulk,
        ess_tail and the rank-normalised r_hat. With `max_evaluations`, the errors and sizes are
        those of the weighted points, and r_hat is NaN.
        """
        self._check_single("summary")
        columns = (
            leaf[(slice(None), slice(None), *index)]
            for leaf in map(np.asarray, jax.tree.leaves(self._sampled))
            for index in np.ndindex(leaf.shape[2:])
        )
        if self._details.figures.reliability is None:
            return Table(name=self.names, **summarize(columns))
        table, found = summarize(column.reshape(1, -1) for column in columns), self._mixing
        sizes = {
            name: np.fmin(table[name], found.effective_size) for name in ("ess_bulk", "ess_tail")
        }
        return Table(
            name=self.names, **table | sizes | {"mcse_mean": found.error, "r_hat": found.rhat}
        )

    @property
    def _mixing(self) -> Mixing:
        found = self._details.transformed or take(self._details.figures.parameters, slice(-1))
        return jax.device_get(found)

    def to_arviz(self, log_likelihood: bool | None = None) -> Any:
        """The run as ArviZ data: `InferenceData` in ArviZ 0.23, a `DataTree` from 1.0.

        The posterior group holds the named variables, and any aux values beside them. The
        sample_stats group holds lp, acceptance_rate (0 or 1 for each draw) and mode. A NumPyro
        model's result also has observed_data and log_likelihood, and its plates name the
        dimensions. The log likelihood's terms are computed when they are read.

        Args:
            log_likelihood: whether to include that group. By default it is included if all of it
                would fit in memory. If not, pass `True`, and read it a part at a time.
        """
        self._check_single("to_arviz")
        names, draws = self._shown.leaf_names, jax.tree.leaves(self._sampled)
        accepted = np.asarray(self.is_accepted, np.float32)
        statistics = {"lp": self.logdensity, "acceptance_rate": accepted, "mode": self.mode}
        variables = list(zip(names, draws, strict=True))
        return as_arviz(variables, self.aux, statistics, self._model, log_likelihood)

    def __repr__(self) -> str:
        return as_text(self._parts())

    def _repr_html_(self) -> str:
        return as_html(self._parts())

    def _parts(self) -> list[str | Table]:
        if not isinstance(self.logdensity, jax.Array | np.ndarray) or is_traced(self):
            return ["Result (abstract)"]
        *batch, num_chains, num_draws = self.logdensity.shape
        size = f"{num_chains:,} chains x {num_draws:,} draws"
        warned = [f"Warning: {sentence}" for sentence in self.warnings[:_MAX_ROWS]]
        if batch:
            return [f"Result: a batch of shape {tuple(batch)}, each fit of {size}", *warned]
        modes, (value, error) = self.modes(), self.log_evidence()
        found, weighted = self._mixing, self._details.figures.reliability
        lattice = jax.device_get(self._details.figures.lattice)
        means = self._shown.flatten(self._rest.removed(modes.means)).T
        # The coordinates that best tell the printed modes apart.
        with np.errstate(all="ignore"):
            ranges = np.ptp(means[:, :_MAX_ROWS], axis=1) / found.deviation
        telling = np.sort(np.argsort(-ranges, stable=True)[:4])
        by_mode = Table(
            mode=list(range(len(modes.weights))),
            weight=modes.weights,
            error=modes.errors,
            crossings=modes.crossings,
            **{f"mean {self.names[index]}": means[index] for index in telling},
        )
        by_coordinate = Table(
            name=self.names,
            mean=found.mean,
            sd=found.deviation,
            mcse_mean=found.error,
            ess=found.effective_size,
            r_hat=found.rhat,
        )
        if weighted is not None:
            del by_mode["crossings"], by_coordinate["r_hat"]
            size += f" resampled from weighted points worth {float(weighted.effective_size):,.0f}"
        return [
            f"Result: {size}, {int(self.num_evaluations):,} density calls, "
            f"log evidence {value:.3f} ± {error:.3f}",
            shortened(by_mode, _MAX_ROWS if lattice is None else _MAX_ROWS // 2),
            *_on_omitted(modes.weights, lattice),
            *([] if lattice is None else [shortened(self._wells(lattice), _MAX_ROWS)]),
            *describe_search(jax.device_get(self._details.figures.notes)),
            shortened(by_coordinate, _MAX_ROWS),
            *self._periodic_note(),
            *describe_gradient(jax.device_get(self._details.figures.notes)),
            *warned,
        ]

    def _wells(self, lattice: WellFigures) -> Table:
        cells = [
            ", ".join(
                f"{mean:.3g}: {weight:.4f}" for mean, weight in zip(*row, strict=True) if weight
            )
            for row in zip(lattice.means, lattice.weights, strict=True)
        ]
        names = [self._layout.names[axis] for axis in lattice.axes]
        return Table(
            {"axis": names, "each well's mean: weight": cells, "error": lattice.errors.max(1)}
        )

    def _periodic_note(self) -> list[str]:
        periods = self._details.space.periods
        if periods is None or self._details.transformed is not None:
            return []
        names = ", ".join(np.array(self.names)[np.asarray(periods) > 0][:_MAX_ROWS])
        return [f"Periodic: {names}. The modes' means are unrolled; the last table's are not."]

    def _check_single(self, method: str) -> None:
        if self.logdensity.ndim > 2:
            raise ValueError(
                f"{method} needs one fit, but this result is a batch of shape "
                f"{self.logdensity.shape[:-2]}. Take one: jax.tree.map(lambda x: x[0], result)."
            )


def _on_omitted(weights: Array, lattice: WellFigures | None) -> list[str]:
    """What the printed table of modes leaves out."""
    if lattice is None:
        count, share = len(weights) - _MAX_ROWS, weights[_MAX_ROWS:].sum()
        return [f"Not shown: {count:,} lighter modes, with {share:.1%} of the draws."] * (count > 0)
    total, pooled = float(lattice.num_combinations), float(lattice.pooled_share)
    hidden = weights[_MAX_ROWS // 2 :].sum()
    sentence = (
        f"Each mode takes one well along each of the {len(lattice.axes)} axes below, which makes "
        f"{total:,.6g} modes. Those not shown have {hidden:.1%} of the draws."
    )
    if pooled:
        sentence += (
            f" modes() lists {len(weights) - 1:,} of the heaviest, and its last row pools all the "
            f"others, with {pooled:.1%}."
        )
    return [sentence]


def finish(
    kept: Kept, frozen: Frozen, totals: Totals, layout: Layout, space: Space, is_trimmed: bool
) -> Result:
    """The result of a run. With `is_trimmed`, the mixture loses its empty components."""
    with np.errstate(all="ignore"):
        mixture, cost = mixture_of(frozen.state), totals.cost
        figures, means, mode = assess(kept, frozen, mixture, totals, space)
    if not is_traced(kept):
        mixture, cost = take(mixture, mixture.weights > 0) if is_trimmed else mixture, int(cost)
    kept = kept._replace(mode=mode)
    return assembled(kept, mixture, cost, figures, means, layout, space)


def assembled(
    kept: Kept,
    mixture: Mixture,
    cost: Any,
    figures: Figures,
    means: Array,
    layout: Layout,
    space: Space,
) -> Result:
    arrays: tuple = layout.unflatten(kept.position), kept.logdensity, kept.aux
    arrays += kept.mode, kept.is_accepted
    fields: tuple = *arrays, mixture, cost, _Details(figures, means, space), layout
    return Result(*fields)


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
    return dataclasses.replace(result, mixture=jax.device_put(result.mixture), **arrays)


def without_prior(result: Result) -> Result:
    """The user's own positions, log likelihood and aux: see `density.capture_density`."""
    position, log_prior, aux = result.aux
    logdensity = result.logdensity - log_prior
    if position is None:
        return dataclasses.replace(result, logdensity=logdensity, aux=aux)
    return transformed(result, position, logdensity, aux, result._model)


def with_rest(result: Result, rest: Rest) -> Result:
    return dataclasses.replace(result, draws=rest.restored(result.draws), _rest=rest)


def transformed(
    result: Result, draws: Tree, logdensity: Array, aux: Tree, model: Description
) -> Result:
    """`result` with draws that are any function of its own. The mixture and warnings are kept."""
    host = (draws, result.mode) if is_traced(result) else jax.device_get((draws, result.mode))
    size, reliability = len(result._details.mode_means), result._details.figures.reliability

    def figures_of(leaf: Array) -> tuple[Array, Mixing]:
        flat = leaf.reshape(*leaf.shape[:2], -1)
        flat = flat if flat.dtype.kind == "f" else flat.astype(logdensity.dtype)
        centres = namespace(flat).broadcast_to(flat[:1, 0], (size, flat.shape[2]))
        found = mixing(flat) if reliability is None else moments(flat, reliability)
        return label_means(flat, host[1], centres, None).T, found

    with np.errstate(all="ignore"):
        means, found = join(*(figures_of(leaf) for leaf in jax.tree.leaves(host[0]) if leaf.size))
    # Constants, such as the zeros of a Cholesky factor, have no diagnostics.
    blank = namespace(found).where(found.deviation > 0, 0, np.nan)
    found = found._replace(rhat=found.rhat + blank, effective_size=found.effective_size + blank)
    details = result._details._replace(mode_means=means.T, transformed=found)
    return dataclasses.replace(
        result, draws=draws, logdensity=logdensity, aux=aux, _details=details, _model=model
    )


def _on_device(array: np.ndarray) -> Array:
    """A checkpoint's float64 stays whole, as NumPy, where JAX would round it to float32."""
    array = np.array(array) if isinstance(array, np.memmap) else array
    is_held = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
    return jax.device_put(array) if is_held else array
