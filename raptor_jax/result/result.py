"""What `sample` returns."""

import dataclasses
import functools
import itertools
import os
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from raptor_jax.base.backend import Array, Tree, full_precision, is_traced, namespace, take
from raptor_jax.diagnostics.advice import Figures, advise, advise_on_counts
from raptor_jax.diagnostics.evidence import Evidence
from raptor_jax.diagnostics.mixing import Mixing
from raptor_jax.diagnostics.summary import as_chains, summarize
from raptor_jax.fit.warm.earlier import Earlier
from raptor_jax.mixture.factored import Factored
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.result import display
from raptor_jax.result.arviz import as_arviz, named_aux
from raptor_jax.result.description import Description, is_sampled_for
from raptor_jax.result.symmetry import folding
from raptor_jax.result.tables import Table, as_html, as_text
from raptor_jax.space.bounds import Space
from raptor_jax.space.exchanges import Symmetries
from raptor_jax.space.integers import Treatment
from raptor_jax.space.layout import Layout
from raptor_jax.space.periodic import unrolled
from raptor_jax.space.rest import Rest

_CHILDREN = (
    *("draws", "logdensity", "aux", "mode", "is_accepted", "_mixture", "num_evaluations"),
    *("_details", "_model", "_fit"),
)


class Modes(NamedTuple):
    """The modes, heaviest first.

    If they are countless combinations of wells, or copies under a symmetry, up to 1,024 of the
    heaviest get a row each, and one last row pools the rest.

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


class Details(NamedTuple):
    figures: Figures
    mode_means: Float[Array, "K d"]
    space: Space
    transformed: Mixing | None = None
    """Of the draws, when they are a function of what was sampled."""
    periods: Array | None = None
    """Of the draws' coordinates, with zero for one that is not periodic."""
    listing: folding.Listing | None = None
    is_held: Bool[Array, " symmetry"] | None = None
    """If the symmetries were guessed before the data were known, which of them proved true."""


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["earlier"],
    meta_fields=["is_traced", "treatment"],
)
@dataclasses.dataclass(frozen=True)
class Memory:
    """What a warm start takes. Its shapes vary from fit to fit, unless those were traced."""

    earlier: Earlier | None = None
    is_traced: bool = False
    treatment: Treatment = dataclasses.field(default_factory=Treatment)

    def for_pytree(self) -> "Memory":
        return self if self.is_traced else Memory()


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
        is_accepted: whether the last proposal before each draw was accepted, or whether a resampled
            draw is not a copy of the one before.
        num_evaluations: the density calls, warm-up included, with a gradient counted as three.
    """

    draws: Tree
    logdensity: Float[Array, "chain draw"]
    aux: Tree
    mode: Int[Array, "chain draw"]
    is_accepted: Bool[Array, "chain draw"]
    _mixture: Mixture | Factored
    num_evaluations: Any
    _details: Details
    _layout: Layout
    _rest: Rest = dataclasses.field(default_factory=Rest)
    _model: Description = dataclasses.field(default_factory=Description)
    _fit: Memory = dataclasses.field(default_factory=Memory)
    _labels: tuple[str, ...] | None = None
    """As a layout's, for transformed draws."""
    _symmetries: Symmetries = dataclasses.field(default_factory=Symmetries)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Tree]], tuple]:
        fields = vars(self) | {"draws": self._sampled, "_model": self._model.for_pytree()}
        fields["_fit"] = self._fit.for_pytree()
        children = [(jax.tree_util.GetAttrKey(name), fields[name]) for name in _CHILDREN]
        return children, (self._layout, self._rest, self._labels, self._symmetries)

    @classmethod
    def tree_unflatten(cls, static: tuple, children: Iterable[Tree]) -> "Result":
        fields = dict(zip(_CHILDREN, children, strict=True))
        fields["draws"] = static[1].restored(fields["draws"])
        return cls(
            **fields, _layout=static[0], _rest=static[1], _labels=static[2], _symmetries=static[3]
        )

    @property
    def _sampled(self) -> Tree:
        """The draws, less what was only carried along."""
        return self._rest.removed(self.draws)

    @property
    def mixture(self) -> Mixture:
        """The frozen mixture. It lives on the flat unconstrained scale: see `constrain`."""
        own = self._mixture
        return own if isinstance(own, Mixture) else full_precision(own.dense)()

    @property
    def names(self) -> list[str]:
        """A name for each coordinate of the flat position, such as "beta[2]"."""
        return self._shown.names

    @property
    def _shown(self) -> Layout:
        """Of the draws, whereas `_layout` is of what was sampled."""
        if self._details.transformed is None:
            return self._layout
        return dataclasses.replace(Layout.of(self.draws, self.logdensity.ndim), labels=self._labels)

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
        layout, is_plain = self._layout, self._details.transformed is None
        names, leaves = self._shown.leaf_names, jax.tree.leaves(self._sampled)
        counts = {name: x for name, x in zip(names, leaves, strict=True) if x.dtype.kind == "i"}
        if self._model.is_model:
            own = (next((x for x in names if is_sampled_for(y, x)), y) for y in layout.leaf_names)
            layout = dataclasses.replace(layout, labels=tuple(own))
        return [
            f"Fit {', '.join(map(str, index))}: {sentence}" if index else sentence
            for index in np.ndindex(shape[:-2])
            for sentence in itertools.chain(
                advise(take(figures, index), layout, shape[-2:], is_plain),
                advise_on_counts(take(counts, index)),
            )
        ]

    @property
    def symmetries(self) -> list[str]:
        """A sentence for each symmetry that was found, such as components that can be exchanged."""
        return list(self._held.sentences)

    @property
    def _held(self) -> Symmetries:
        """In a batch, those of every fit."""
        if (flags := self._details.is_held) is None:
            return self._symmetries
        if is_traced(flags):
            raise TypeError(
                "symmetries are sentences, which cannot be made inside jax.jit or jax.vmap. Return "
                "the Result from the traced function, and read them outside."
            )
        return self._symmetries.only(np.reshape(flags, (-1, flags.shape[-1])).T.all(1))

    def folded(self) -> "Result":
        """The result with every draw moved to one copy, in which like components are aligned.

        Its means describe the components, and its modes are those that no symmetry relates. The
        evidence is still the whole posterior's. A leaf of `aux` that does not simply change places
        or signs with the draws is `None`. With no symmetry, this is the result itself.
        """
        self._check_single("folded")
        if is_traced(self):
            raise TypeError("folded works on the host. Call it outside jax.jit and jax.vmap.")
        return self._folded if self._held.sampled and not self._held.is_one_copy else self

    @functools.cached_property
    def _folded(self) -> "Result":
        details = self._details._replace(is_held=None)
        with np.errstate(all="ignore"):
            return folding.folded(
                dataclasses.replace(self, _symmetries=self._held, _details=details)
            )

    def modes(self) -> Modes:
        """The modes that were found, with their weights.

        Traced or batched, there is a row for every component, and the spare rows weigh nothing.
        """
        figures = self._details.figures
        means = self._shown.unflatten(self._details.mode_means)
        modes = Modes(figures.modes.mean, figures.modes.error, means, figures.crossings)
        if (listing := self._details.listing) is not None:
            modes = Modes(listing.weights, listing.errors, means, listing.crossings)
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

    def mode_draws(self, mode: int) -> Tree:
        """The draws of one mode, by its row in `modes()`: a position with one leading axis."""
        is_in = self._is_in(mode, "mode_draws")
        return self._rest.restored(jax.tree.map(lambda leaf: leaf[is_in], self._sampled))

    def constrain(self, points: Float[Array, "... d"]) -> Float[Array, "... size"]:
        """Flat points on the mixture's scale, such as `mixture.means`, on the user's scale.

        The last axis of the answer runs over `names`. For a model it may have another length, as
        when a simplex has one more entry than is free.
        """
        self._check_single("constrain")
        space = self._details.space if is_traced(self) else jax.device_get(self._details.space)
        free = namespace(space, points).asarray(points)
        rows = space.constrain(free.reshape(-1, self._layout.size).T)[0].T
        if self._details.transformed is not None:
            if self._model.place is None:
                raise ValueError(
                    "constrain needs the model or the prior that transformed these draws, but only "
                    "the very result of the call has that: a file, pickling and jax.tree.map drop "
                    "it. Use that result, or plot result.mixture on its own scale."
                )
            with jax.enable_x64(self._layout.dtype == np.float64):
                positions = self._model.place(
                    self._layout.unflatten(rows.astype(self._layout.dtype))
                )
                rows = self._shown.flatten(
                    positions if is_traced(positions) else jax.device_get(positions)
                )
        return rows.reshape(*free.shape[:-1], -1)

    def summary(self, mode: int | None = None, aux: bool = False) -> Table:
        """A dict of columns that prints as a table, with a row for each coordinate.

        The columns are name, mean, sd, q5, median, q95, and from arviz-stats mcse_mean, ess_bulk,
        ess_tail and the rank-normalised r_hat. With weighted points, the errors and sizes are
        theirs, and r_hat is NaN. A periodic coordinate is unrolled about its circular mean, so a
        quantile may lie beyond a bound.

        Args:
            mode: summarise only the draws of this mode, by its row in `modes()`.
            aux: add a row for each number in `aux`, such as a model's deterministic sites.
        """
        self._check_single("summary")
        is_in = None if mode is None else self._is_in(mode, "summary")
        is_weighted = self._details.figures.reliability is not None

        def chosen(column: np.ndarray, period: float) -> np.ndarray:
            values = unrolled(column if is_in is None else column[is_in], period)
            if is_weighted:
                return values.reshape(1, -1)
            return values if is_in is None else as_chains(values, len(column))

        extras = named_aux(self.aux, self._shown.leaf_names) if aux else []
        columns = itertools.chain(self._columns(), *(_columns_of(leaf) for _, leaf in extras))
        table, found = summarize(itertools.starmap(chosen, columns)), self._mixing
        names = [
            *self.names,
            *(x for name, leaf in extras for x in Layout.of({name: leaf}, 2).names),
        ]
        if is_weighted:
            own, most = (
                slice(len(self.names)),
                found.effective_size * (is_in is None or is_in.mean()),
            )
            for name in "ess_bulk", "ess_tail":
                table[name][own] = np.fmin(table[name][own], most)
            table["mcse_mean"][own] = found.error if is_in is None else table["mcse_mean"][own]
            table["r_hat"][:] = np.nan
        return Table(name=names, **table)

    @property
    def _mixing(self) -> Mixing:
        found = self._details.transformed or take(self._details.figures.parameters, slice(-1))
        listing = self._details.listing
        return jax.device_get(found if listing is None else listing.parameters)

    def to_arviz(self, log_likelihood: bool | None = None) -> Any:
        """The run as ArviZ data: `InferenceData` in ArviZ 0.23, a `DataTree` from 1.0.

        The posterior group holds the named variables, and any aux values beside them. The
        sample_stats group holds lp, acceptance_rate (0 or 1 for each draw) and mode. A
        model's result also has observed_data and log_likelihood, and its plates or dims name the
        dimensions. The log likelihood's terms are computed when they are read. The attributes
        hold log_evidence, log_evidence_error, mode_weights, num_evaluations and warnings, one to a
        line, so that a netCDF file keeps them too.

        Args:
            log_likelihood: whether to include that group. By default it is included if all of it
                would fit in memory. If not, pass `True`, and read it a part at a time.
        """
        self._check_single("to_arviz")
        names, draws = self._shown.leaf_names, jax.tree.leaves(self._sampled)
        accepted = np.asarray(self.is_accepted, np.float32)
        statistics = {"lp": self.logdensity, "acceptance_rate": accepted, "mode": self.mode}
        variables = list(zip(names, draws, strict=True))
        value, error = map(float, self.log_evidence())
        verdict = {
            "log_evidence": value,
            "log_evidence_error": error,
            "mode_weights": np.asarray(self.modes().weights, float),
            "num_evaluations": int(self.num_evaluations),
            "warnings": "\n".join(self.warnings),
        }
        return as_arviz(variables, self.aux, statistics, verdict, self._model, log_likelihood)

    def save(self, path: str | os.PathLike, log_likelihood: bool | None = None) -> None:
        """Write the result to one file, which `rj.load` opens with no density or model at hand.

        Any old file at `path` is replaced only once the new one is whole.

        Args:
            path: the file's name, used as it is given. The contents are a NumPy .npz archive.
            log_likelihood: as in `to_arviz`. A model's terms take a number for each draw and
                observation, so pass `False` for a small file.

        Example:
            >>> import tempfile
            >>> result = rj.sample(0, lambda x: -(x**2) / 2, 0.0, num_draws=50, progress=False)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     result.save(f"{folder}/normal.npz")
            ...     repr(rj.load(f"{folder}/normal.npz")) == repr(result)
            True
        """
        from raptor_jax.result.saving import write_result  # which builds results in turn

        write_result(self, path, log_likelihood)

    def __repr__(self) -> str:
        return as_text(display.parts(self))

    def _repr_html_(self) -> str:
        return as_html(display.parts(self))

    def _is_in(self, mode: Any, method: str) -> np.ndarray:
        self._check_single(method)
        if is_traced(self, mode):
            raise TypeError(
                f"{method} picks a number of draws that cannot be known inside jax.jit or "
                "jax.vmap. Use result.mode == k as a mask, or call it outside."
            )
        count = len(self.modes().weights)
        is_whole = np.ndim(mode) == 0 and np.asarray(mode).dtype.kind in "iu"
        if not (is_whole and -count <= mode < count):
            raise (IndexError if is_whole else TypeError)(
                f"{method} takes a mode's row in modes(), a whole number below {count}, but got "
                f"{mode!r}. The heaviest is 0."
            )
        return np.asarray(self.mode) == int(mode) % count

    def _columns(self) -> Iterator[tuple[np.ndarray, float]]:
        """The draws of each coordinate in turn, and its period or zero."""
        periods = self._details.periods
        columns = (x for leaf in jax.tree.leaves(self._sampled) for x, _ in _columns_of(leaf))
        lengths = itertools.repeat(0.0) if periods is None else np.asarray(periods).tolist()
        return zip(columns, lengths, strict=False)

    def _check_single(self, method: str) -> None:
        if self.logdensity.ndim > 2:
            raise ValueError(
                f"{method} needs one fit, but this result is a batch of shape "
                f"{self.logdensity.shape[:-2]}. Take one: jax.tree.map(lambda x: x[0], result)."
            )


def _columns_of(leaf: Array) -> Iterator[tuple[np.ndarray, float]]:
    """The draws of each entry, with no period."""
    array = np.asarray(leaf)
    kind = array.dtype if array.dtype.kind == "f" else float
    return ((array[:, :, *i].astype(kind, copy=False), 0.0) for i in np.ndindex(array.shape[2:]))
