"""bilby's priors as one transform of the unit cube, which gives each value under its own name."""

from collections.abc import Callable
from typing import Any

import numpy as np
from bilby.core import prior as kinds
from scipy import optimize, special

_REACH = 40  # deviations, within which a quantile is looked for


def whole_keys(priors: Any, keys: list[str]) -> tuple[str, ...]:
    """Those whose priors are on a list of whole numbers, as `Categorical` is."""
    values = {key: np.asarray(getattr(priors[key], "values", 0.5)) for key in keys}
    return tuple(key for key, x in values.items() if x.dtype.kind in "iuf" and not (x % 1).any())


def transform_of(priors: Any, keys: list[str]) -> Callable[[np.ndarray], np.ndarray]:
    """bilby gives a joint prior's values all at once, in that prior's own order.

    So it is asked for them with its keys side by side, and in that order.
    """
    joints = {
        id(priors[k].dist): priors[k].dist for k in keys if isinstance(priors[k], kinds.JointPrior)
    }
    for joint in (joint for joint in joints.values() if not set(joint.names) <= set(keys)):
        raise ValueError(
            f"A joint prior's parameters must all be sampled, but of {joint.names} the priors have "
            f"only {[name for name in joint.names if name in keys]}. Add the others."
        )
    grouped = [name for joint in joints.values() for name in joint.names]
    asked = [*(key for key in keys if key not in grouped), *grouped]
    if joints and isinstance(priors, kinds.ConditionalPriorDict):
        priors = kinds.ConditionalPriorDict({key: priors[key] for key in (*asked, *priors)})
    rows = [keys.index(key) for key in asked]
    mixed = [joint for joint in joints.values() if getattr(joint, "nmodes", 1) > 1]

    def transform(unit: np.ndarray) -> np.ndarray:
        values = np.empty(len(keys))
        values[rows] = np.hstack(priors.rescale(asked, unit[rows]))
        for joint in mixed:
            own = [keys.index(name) for name in joint.names]
            values[own] = _of_mixture(joint, unit[own])
        return values

    for level in np.linspace(0.1, 0.9, 5):
        first, second = (transform(np.full(len(keys), level)) for _ in range(2))
        if names := [key for key, a, b in zip(keys, first, second, strict=True) if not a == b]:
            raise ValueError(
                f"A prior's rescale must give one number for each point of the unit cube, but that "
                f"of {', '.join(names)} is random or NaN. Write it without random draws."
            )
    return transform


def _of_mixture(joint: Any, unit: np.ndarray) -> np.ndarray:
    """Each coordinate's quantile given those before it (Rosenblatt, 1952).

    bilby's own picks a mode at random, so no run could be resumed.
    """
    roots, means = np.linalg.cholesky(joint.covs), np.array(joint.mus, float)
    log_weights, values = np.log(joint.weights), []
    for axis, level in enumerate(unit):
        centres, scales, weights = (
            means[:, axis],
            roots[:, axis, axis],
            special.softmax(log_weights),
        )
        sign = 1 if level < 0.5 else -1  # the nearer tail keeps its digits

        def excess(x: float, own: tuple = (centres, scales, weights, sign, level)) -> float:
            centres, scales, weights, sign, level = own
            return weights @ special.ndtr(sign * (x - centres) / scales) - min(level, 1 - level)

        ends = (centres - _REACH * scales).min(), (centres + _REACH * scales).max()
        values.append(optimize.brentq(excess, *ends, xtol=1e-12 * scales.min()))
        normals = (values[-1] - centres) / scales
        log_weights = log_weights - normals**2 / 2 - np.log(scales)
        means = means + roots[:, :, axis] * normals[:, None]
    return np.array(values)
