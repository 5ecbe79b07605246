"""One distribution of SciPy's or NumPyro's as a leaf of a prior."""

import math
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import linalg, special

from raptor_jax.base.backend import Array, is_traced, namespace
from raptor_jax.space.priors.counts import (
    Counted,
    CountTable,
    ends_of,
    has_long_tail,
    rough_quantiles,
)
from raptor_jax.space.priors.tables import QuantileTable, refined, tabulate
from raptor_jax.space.priors.vague import Simplex, last_floats, open_up

TAIL = 0.01
"""The mass beyond each of a leaf's quantiles."""

_DRAWS = 4096  # that stand for a NumPyro distribution, which may have no quantile function
_SLACK = 1e-6  # of the mass, that bounds may cut off: users round them
_MASS_SLACK = 0.02  # a table's sum is this rough beside a spike or a step
_LONG_TAILS, _LONGEST_TAILS = (
    10,
    100,
)  # from one `TAIL` to the other, in quartile ranges: a Cauchy's is 32
_LEVELS = TAIL, 0.25, 0.5, 0.75, 1 - TAIL


class _Tabulated(NamedTuple):
    table: QuantileTable

    def apply(self, x: Array) -> tuple[Array, Array]:
        return x, self.table.logdensity(x).sum()


class _Gaussian(NamedTuple):
    mean: Array
    whitening: Array

    def apply(self, x: Array) -> tuple[Array, Array]:
        z = jnp.dot(self.whitening, x - self.mean, precision="highest")
        return x, (jnp.log(jnp.diag(self.whitening)) - (z**2 + math.log(2 * math.pi)) / 2).sum()


class _Plain(NamedTuple):
    distribution: Any

    def apply(self, x: Array) -> tuple[Array, Array]:
        return x, self.distribution.log_prob(x).sum()


class _Mapped(NamedTuple):
    """On a simplex or the like, which is sampled through NumPyro's own map onto it."""

    distribution: Any

    @property
    def map(self) -> Any:
        return _numpyro().biject_to(self.distribution.support)

    def apply(self, free: Array) -> tuple[Array, Array]:
        x = self.map(free)
        return x, self.distribution.log_prob(x).sum() + self.map.log_abs_det_jacobian(free, x).sum()

    def inverse(self, x: Array) -> Array:
        return self.map.inv(x)


class _Stacked(NamedTuple):
    """A list of distributions of one number each, as one vector."""

    parts: tuple

    def apply(self, sampled: Array) -> tuple[Array, Array]:
        values, terms = zip(
            *(part.apply(sampled[i]) for i, part in enumerate(self.parts)), strict=True
        )
        return jnp.stack(values), sum(terms)

    def inverse(self, x: Array) -> Array:
        columns = [
            getattr(part, "inverse", np.asarray)(x[..., i]) for i, part in enumerate(self.parts)
        ]
        return np.stack(columns, -1)


class Leaf(NamedTuple):
    """`density.apply` takes what is sampled to the user's value, and gives its log density.

    A density whose two are not the same has an `inverse`.
    """

    density: Any
    lower: Array
    upper: Array
    quantiles: Float[Array, "2 ..."]

    @property
    def is_plain(self) -> bool:
        parts = self.density.parts if isinstance(self.density, _Stacked) else [self.density]
        return not any(hasattr(part, "inverse") for part in parts)

    def sampled(self, values: Array) -> Array:
        return values if self.is_plain else self.density.inverse(values)

    @classmethod
    def unbounded(cls, density: Any, quantiles: Array) -> "Leaf":
        ends = np.full(quantiles.shape[1:], np.inf)
        return cls(density, -ends, ends, quantiles)


class Reading(NamedTuple):
    """How a leaf is to be read. `is_older` is as `driver.checkpoints.reading.is_older_run` says."""

    dtype: np.dtype
    is_older: bool


def _numpyro() -> Any:
    return sys.modules.get("numpyro.distributions")


def _is_numpyro(node: Any) -> bool:
    return isinstance(node, getattr(_numpyro(), "Distribution", ()))


def is_distribution(node: Any) -> bool:
    return _is_numpyro(node) or hasattr(node, "logpdf") or hasattr(node, "logpmf")


def is_vector(node: Any) -> bool:
    """Whether it is a list of distributions of one number each."""
    is_listed = type(node) is list and len(node) > 0 and all(map(is_distribution, node))
    return is_listed and all(shape_of("an entry", part) == () for part in node)


def _refusal(name: str, fault: str, remedy: str) -> ValueError:
    return ValueError(f"prior must be proper, but that of {name} {fault}. {remedy}.")


def _is_multivariate_normal(node: Any) -> bool:
    return type(node).__name__ == "multivariate_normal_frozen"


def is_discrete(node: Any) -> Any:
    """For a list, whether each entry is."""
    if type(node) is list:
        return list(map(is_discrete, node))
    if _is_numpyro(node):
        return node.support.is_discrete
    kinds = (*type(node).__mro__, *type(getattr(node, "dist", 0)).__mro__)
    if {"rv_discrete", "DiscreteDistribution"} & {kind.__name__ for kind in kinds}:
        return True
    return hasattr(node, "logpmf") and not hasattr(node, "logpdf")


def shape_of(name: str, node: Any) -> tuple[int, ...]:
    """Of one value. Refuses whatever cannot serve as a prior."""
    if type(node) is list:
        return (len(node),)
    if is_discrete(node) and _is_numpyro(node) and ends_of(node.support) is None:
        raise _refusal(name, "ties its counts together", "Give each count its own distribution")
    if _is_numpyro(node):
        return node.shape()
    if _is_multivariate_normal(node):
        return node.mean.shape
    if type(node).__name__ == "dirichlet_frozen":
        return node.alpha.shape
    if not all(hasattr(node, method) for method in ("cdf", "support")):
        raise TypeError(
            "prior must be rj.unit_cube(transform, dimension), or a pytree of distributions: "
            "NumPyro's, SciPy's of one variable, and its multivariate_normal and dirichlet. But "
            f"that of {name} is {node!r:.80}. Wrap a transform in rj.unit_cube, and leave any "
            "fixed parameter out."
        )
    is_count = hasattr(node, "ppf") and hasattr(node, "logpmf")  # its median may take endless sums
    return np.shape(_quantiles(name, node, 0.0 if is_count else 0.5))


def read_leaf(name: str, node: Any, lower: Array, upper: Array, how: Reading) -> Leaf:
    """`lower` and `upper` are the user's bounds, which must hold all of the mass."""
    if type(node) is list:
        parts = [read_leaf(f"{name}[{i}]", x, lower[i], upper[i], how) for i, x in enumerate(node)]
        densities, *rest = zip(*parts, strict=True)
        return Leaf(_Stacked(densities), *(namespace(x).stack(x, -1) for x in rest))
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if is_discrete(node):
            leaf, lost = _from_discrete(name, node, lower, upper)
        elif _is_multivariate_normal(node):
            leaf, lost = _from_normal(name, node, lower, upper)
        elif type(node).__name__ == "dirichlet_frozen":
            leaf, lost = _from_dirichlet(node.alpha), np.any((lower > 0) | (upper < 1))
        else:
            leaf, lost = (_from_numpyro if _is_numpyro(node) else _from_scipy)(
                name, node, lower, upper, how
            )
    if not is_traced(lost) and np.max(lost) > _SLACK:
        raise ValueError(
            f"bounds must hold all of the prior, but cut off {np.max(lost):.2g} of the mass of "
            f"{name}. Leave the bounds out, since the prior brings its own, or pass a truncated "
            "distribution."
        )
    return leaf


def _quantiles(name: str, node: Any, levels: Array) -> Array:
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            found = np.asarray((getattr(node, "ppf", None) or node.icdf)(levels), float)
        except (ValueError, TypeError, RuntimeError, OverflowError):
            found = np.array(np.nan)
    if np.isnan(found).any():
        raise _refusal(name, "has no quantiles", "Check its parameters")
    return found


def _from_scipy(
    name: str, node: Any, lower: Array, upper: Array, how: Reading
) -> tuple[Leaf, Array]:
    lost = 1 - (node.cdf(upper) - node.cdf(lower))
    low, high = node.support()
    lower, upper = np.maximum(lower, low), np.minimum(upper, high)
    levels = np.stack([_quantiles(name, node, level) for level in _LEVELS])
    quantiles = levels[[0, -1]]
    if np.max(lost) > _SLACK:
        return Leaf(_Plain(node), lower, upper, quantiles), lost
    # A density on a circle may give quantiles in another period than the bounds'.
    if np.isfinite(upper - lower).all() and ((quantiles < lower) | (quantiles > upper)).any():
        quantiles = np.stack([lower + level * (upper - lower) for level in (TAIL, 1 - TAIL)])
    elif _is_vague(levels, lower, upper, how):
        return _opened(name, node.logpdf, lower, upper, levels), lost
    # One long tail would draw the close knots away from the bulk.
    is_long = levels[-1] - levels[0] > _LONG_TAILS * (levels[3] - levels[1])
    is_long &= (lower == -np.inf) & (upper == np.inf) & (not how.is_older)
    table = tabulate(node.logpdf, lower, upper, np.where(is_long, levels[1:4:2], quantiles))
    if not how.is_older:
        table = refined(table, node.logpdf, node.cdf)
        _check_mass(name, table.masses()[1].sum(0))
    return Leaf(_Tabulated(table), lower, upper, quantiles), lost


def _is_vague(levels: Array, lower: Array, upper: Array, how: Reading) -> bool:
    """From the quantiles at `_LEVELS`."""
    floor, ceiling = last_floats(lower, upper, how.dtype)
    is_long = levels[-1] - levels[0] > _LONGEST_TAILS * (levels[3] - levels[1])
    is_long &= (lower == -np.inf) & (upper == np.inf)
    return not how.is_older and bool(
        ((levels[0] <= floor) | (levels[-1] >= ceiling) | is_long).any()
    )


def _opened(name: str, logpdf: Callable, lower: Array, upper: Array, levels: Array) -> Leaf:
    density, ends, mass = open_up(logpdf, lower, upper, levels[1:4])
    _check_mass(name, mass)
    return Leaf.unbounded(density, ends)


def _check_mass(name: str, mass: Array) -> None:
    if not (abs(mass - 1) < _MASS_SLACK).all():
        remedy = "Normalise it; for a density on a circle, pass bounds that span one period"
        raise _refusal(name, f"integrates to {np.ravel(mass)[abs(mass - 1).argmax()]:.3g}", remedy)


def _from_discrete(name: str, node: Any, lower: Array, upper: Array) -> tuple[Leaf, Array]:
    density: Any
    if _is_numpyro(node):
        draws = node.sample(jax.random.key(0), (_DRAWS,))
        draws, ends = draws if is_traced(draws) else np.asarray(draws, float), ends_of(node.support)
        lost, levels = ((draws < lower[None]) | (draws > upper[None])).mean(0), _levels_of(draws)
        density = Counted(node)
    else:
        ends = node.support()
        is_long = has_long_tail(node.logpmf, *ends)
        levels = np.stack([_quantiles(name, node, np.where(is_long, 0, x)) for x in _LEVELS])
        if is_long.any():
            levels = np.where(is_long, rough_quantiles(node.logpmf, ends[0], _LEVELS), levels)
        lost = 1 - (node.cdf(np.floor(upper)) - node.cdf(np.ceil(lower) - 1))
        if (levels % 1).any():
            raise _refusal(name, "has values that are not whole", "Sample an index into them")
        density = CountTable.of(node.logpmf, levels[2], *ends)
    assert ends is not None
    xp = jnp if is_traced(levels, ends) else np
    lower, upper = xp.maximum(lower, xp.asarray(ends[0])), xp.minimum(upper, xp.asarray(ends[1]))
    reach = 0.5 - TAIL  # into the intervals that the values stand for
    return Leaf(density, lower, upper, xp.stack([levels[0] - reach, levels[-1] + reach])), lost


def _from_dirichlet(concentration: Array) -> Leaf:
    """Each break's log odds are those of a beta variable, whose moments are known."""
    own, rest = concentration[..., :-1], np.cumsum(concentration[..., ::-1], -1)[..., -2::-1]
    middle = np.log(own / rest * np.arange(own.shape[-1], 0, -1))
    reach = -special.ndtri(TAIL) * np.sqrt(special.polygamma(1, own) + special.polygamma(1, rest))
    return Leaf.unbounded(Simplex(concentration), np.stack([middle - reach, middle + reach]))


def _from_normal(name: str, node: Any, lower: Array, upper: Array) -> tuple[Leaf, Array]:
    try:
        factor = np.linalg.cholesky(node.cov)
    except np.linalg.LinAlgError:
        raise _refusal(name, "is singular", "Sample only the free directions") from None
    density = _Gaussian(node.mean, linalg.solve_triangular(factor, np.eye(len(factor)), lower=True))
    deviation = np.sqrt(np.diag(node.cov))
    quantiles = node.mean + np.outer(special.ndtri([TAIL, 1 - TAIL]), deviation)
    lost = special.ndtr(np.stack([lower - node.mean, node.mean - upper]) / deviation).sum()
    return Leaf(density, lower, upper, quantiles), lost


def _from_numpyro(
    name: str, node: Any, lower: Array, upper: Array, how: Reading
) -> tuple[Leaf, Array]:
    inner = node
    while type(inner).__name__ != "MaskedDistribution" and hasattr(inner, "base_dist"):
        inner = inner.base_dist
    if type(inner).__name__ in ("MaskedDistribution", "ImproperUniform", "Unit", "Delta"):
        raise _refusal(name, f"is a {type(inner).__name__}", "Pass a proper distribution")
    draws = jax.lax.stop_gradient(node.sample(jax.random.key(0), (_DRAWS,)))
    draws = draws if is_traced(draws) else np.asarray(draws, float)
    if not is_traced(draws) and np.isnan(draws).any():
        raise _refusal(name, "draws NaN", "Check its parameters")
    lost = ((draws < lower[None]) | (draws > upper[None])).mean(0)

    support, ends = _elementwise(node.support), _ends(name, node)
    is_fixed = is_traced(draws, ends) or how.is_older  # in its scale
    if type(inner).__name__ == "Dirichlet" and support is _numpyro().constraints.simplex:
        shares = jnp.broadcast_to(inner.concentration, node.shape())
        if not is_fixed and shares.min() < 1:
            return _from_dirichlet(np.asarray(shares, float)), lost
    xp = jnp if is_traced(draws, ends) else np
    if support is not _numpyro().constraints.real and all(end is None for end in ends):
        draws = xp.nan_to_num(xp.asarray(_Mapped(node).inverse(draws)), posinf=30, neginf=-30)
        return Leaf.unbounded(_Mapped(node), _levels_of(draws)[::4]), lost
    lower = lower if ends[0] is None else xp.maximum(lower, xp.asarray(ends[0], float))
    upper = upper if ends[1] is None else xp.minimum(upper, xp.asarray(ends[1], float))
    levels, single = (
        _levels_of(xp.asarray(draws)),
        node.base_dist if type(node).__name__ == "Independent" else node,
    )
    is_fixed = is_fixed or single.event_shape or np.max(lost) > _SLACK
    if is_fixed or not _is_vague(levels, lower, upper, how):
        return Leaf(_Plain(node), lower, upper, levels[::4]), lost

    def logpdf(x: Array) -> Array:
        with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
            wide = jax.tree.map(lambda leaf: jnp.asarray(np.array(leaf, float)), single)
            return np.asarray(wide.log_prob(jnp.asarray(x)))

    return _opened(name, logpdf, lower, upper, levels), lost


def _levels_of(draws: Array) -> Array:
    return namespace(draws).sort(draws, 0)[(np.array(_LEVELS) * _DRAWS).astype(int)]


def _elementwise(support: Any) -> Any:
    return _elementwise(support.base_constraint) if hasattr(support, "base_constraint") else support


def _ends(name: str, node: Any) -> list[Array | None]:
    """The lower and upper bound, or `None`.

    A transformed distribution claims its last transform's whole range, however bounded its base.
    """
    while type(node).__name__ in ("ExpandedDistribution", "Independent"):
        node = node.base_dist
    if type(node).__name__ == "TransformedDistribution":
        lower, upper = _ends(name, node.base_dist)
        if lower is not None or upper is not None:
            ends = [-np.inf if lower is None else lower, np.inf if upper is None else upper]
            for transform in node.transforms:
                if transform.domain.event_dim or type(transform).__name__ == "AbsTransform":
                    raise _refusal(name, "has an unknown support", "Write it with rj.unit_cube")
                ends = [transform(jnp.asarray(end, float)) for end in ends]
            return [jnp.minimum(*ends), jnp.maximum(*ends)]
    return [
        getattr(_elementwise(node.support), end, None) for end in ("lower_bound", "upper_bound")
    ]
