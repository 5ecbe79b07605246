"""One distribution of SciPy's or NumPyro's as a leaf of a prior."""

import math
import sys
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import linalg, special

from raptor_jax.base.backend import Array, is_traced
from raptor_jax.space.priors.tables import QuantileTable, tabulate

TAIL = 0.01
"""The mass beyond each of a leaf's quantiles."""

_DRAWS = 4096  # that stand for a NumPyro distribution, which may have no quantile function
_SLACK = 1e-6  # of the mass, that bounds may cut off: users round them
_MASS_SLACK = 0.02  # a table's sum is this rough beside a spike or a step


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


class Leaf(NamedTuple):
    """`density.apply` takes what is sampled to the user's value, and gives its log density."""

    density: _Tabulated | _Gaussian | _Plain | _Mapped
    lower: Array
    upper: Array
    quantiles: Float[Array, "2 ..."]

    @property
    def is_plain(self) -> bool:
        return not isinstance(self.density, _Mapped)

    def sampled(self, values: Array) -> Array:
        return self.density.map.inv(values) if isinstance(self.density, _Mapped) else values


def _numpyro() -> Any:
    return sys.modules.get("numpyro.distributions")


def _is_numpyro(node: Any) -> bool:
    return isinstance(node, getattr(_numpyro(), "Distribution", ()))


def is_distribution(node: Any) -> bool:
    return _is_numpyro(node) or hasattr(node, "logpdf") or hasattr(node, "logpmf")


def _refusal(name: str, fault: str, remedy: str) -> ValueError:
    return ValueError(f"prior must be continuous and proper, but that of {name} {fault}. {remedy}.")


def _is_multivariate_normal(node: Any) -> bool:
    return type(node).__name__ == "multivariate_normal_frozen"


def shape_of(name: str, node: Any) -> tuple[int, ...]:
    """Of one value. Refuses whatever cannot serve as a prior."""
    kinds = [
        kind.__name__ for kind in (*type(node).__mro__, *type(getattr(node, "dist", 0)).__mro__)
    ]
    is_discrete = "rv_discrete" in kinds or "DiscreteDistribution" in kinds
    is_discrete = is_discrete or (hasattr(node, "logpmf") and not hasattr(node, "logpdf"))
    if is_discrete or (_is_numpyro(node) and node.support.is_discrete):
        raise _refusal(name, "is discrete", "Sum that parameter out in the likelihood")
    if _is_numpyro(node):
        return node.shape()
    if _is_multivariate_normal(node):
        return node.mean.shape
    if not all(hasattr(node, method) for method in ("logpdf", "cdf", "support")):
        raise TypeError(
            "prior must be rj.unit_cube(transform, dimension), or a pytree of distributions: "
            "NumPyro's, SciPy's of one variable, or scipy.stats.multivariate_normal. But that of "
            f"{name} is {node!r:.80}. Wrap a transform in rj.unit_cube, and leave any fixed "
            "parameter out."
        )
    return np.shape(_quantiles(name, node, 0.5))


def read_leaf(name: str, node: Any, lower: Array, upper: Array) -> Leaf:
    """`lower` and `upper` are the user's bounds, which must hold all of the mass."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        read = _from_numpyro if _is_numpyro(node) else _from_scipy
        leaf, lost = (_from_normal if _is_multivariate_normal(node) else read)(
            name, node, lower, upper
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
    if not np.isfinite(found).all():
        raise _refusal(name, "has no finite quantiles", "Check its parameters")
    return found


def _from_scipy(name: str, node: Any, lower: Array, upper: Array) -> tuple[Leaf, Array]:
    lost = 1 - (node.cdf(upper) - node.cdf(lower))
    low, high = node.support()
    lower, upper = np.maximum(lower, low), np.minimum(upper, high)
    quantiles = np.stack([_quantiles(name, node, level) for level in (TAIL, 1 - TAIL)])
    if np.max(lost) > _SLACK:
        return Leaf(_Plain(node), lower, upper, quantiles), lost
    # A density on a circle may give quantiles in another period than the bounds'.
    if np.isfinite(upper - lower).all() and ((quantiles < lower) | (quantiles > upper)).any():
        quantiles = np.stack([lower + level * (upper - lower) for level in (TAIL, 1 - TAIL)])
    table, mass = tabulate(node.logpdf, lower, upper, quantiles)
    is_piled = (quantiles[0] <= lower) | (quantiles[1] >= upper)  # beyond float64, and the table
    if not ((mass < 1 + _MASS_SLACK) & ((mass > 1 - _MASS_SLACK) | is_piled)).all():
        remedy = "Normalise it; for a density on a circle, pass bounds that span one period"
        raise _refusal(name, f"integrates to {np.max(mass):.3g}", remedy)
    return Leaf(_Tabulated(table), lower, upper, quantiles), lost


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


def _from_numpyro(name: str, node: Any, lower: Array, upper: Array) -> tuple[Leaf, Array]:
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
    density: _Plain | _Mapped = _Plain(node)
    if support is _numpyro().constraints.real or any(end is not None for end in ends):
        xp = jnp if is_traced(ends, lower) else np
        lower = lower if ends[0] is None else xp.maximum(lower, xp.asarray(ends[0], float))
        upper = upper if ends[1] is None else xp.minimum(upper, xp.asarray(ends[1], float))
    else:
        density = _Mapped(node)
        draws = density.map.inv(draws)
        lower, upper = np.full(draws.shape[1:], -np.inf), np.full(draws.shape[1:], np.inf)
    xp = jnp if is_traced(draws) else np
    rows = [int(TAIL * _DRAWS), int((1 - TAIL) * _DRAWS)]
    return Leaf(density, lower, upper, xp.sort(xp.asarray(draws), 0)[np.array(rows)]), lost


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
