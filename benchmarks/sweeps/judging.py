"""The verdicts that all the sweeps share."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

import raptor_jax as rj

KINDS = "ordinary", "extreme"
OPTIONS = {"max_evaluations": 12_000, "num_draws": 64, "progress": False}
REFERENCE_DRAWS = 4000
_LIMIT, _KOLMOGOROV = 4.5, 2.4  # in errors; and the like for the largest gap between two CDFs
_SLACK = 0.01  # in log Z and in a CDF, for a table's or a library's own rounding


class NoExampleError(Exception):
    """The library itself gives no density or no draws at any parameters that were tried."""


def prior_verdict(result: rj.Result, ours: Any, theirs: Any) -> str:
    """With no data, log Z is zero, and the first entry's draws are the library's own."""
    value, error = result.log_evidence()
    ours, theirs = (np.asarray(x, float) for x in (ours, theirs))
    ours, theirs = ours.reshape(result.logdensity.size, -1), theirs.reshape(len(theirs), -1)
    column = theirs.std(0).argmax()
    size = np.nanmin([*result.summary()["ess_bulk"], result.logdensity.size])
    # Each library has its own last float, at which some priors pile up.
    levels = np.quantile(theirs[:, column], np.linspace(0.02, 0.98, 49))
    levels = levels[(abs(levels) > 1e-30) & (abs(levels) < 1e30) & (abs(levels - 1) > 1e-12)]
    gaps = stats.ecdf(ours[:, column]).cdf.evaluate(levels) - stats.ecdf(
        theirs[:, column]
    ).cdf.evaluate(levels)
    is_right = abs(gaps).max(initial=0) < _SLACK + _KOLMOGOROV * (1 / size + 1 / len(theirs)) ** 0.5
    is_noted = "is not normalised" in repr(result)
    if is_right and (is_noted or abs(value) < _SLACK + _LIMIT * error):
        return "warned" if result.warnings else "noted" if is_noted else "right"
    if result.warnings or is_noted:
        return "warned" if result.warnings else "noted"
    return f"wrong: log Z {value:.3f} ± {error:.3f}, CDF off by {abs(gaps).max(initial=0):.3f}"


def density_verdict(ours: Any, theirs: Any) -> str:
    """A NaN is no density, as minus infinity is."""
    ours, theirs = (
        np.nan_to_num(np.array(x, float), nan=-np.inf, neginf=-np.inf) for x in (ours, theirs)
    )
    is_same = np.isclose(ours, theirs, 1e-4, 1e-4) | (np.maximum(ours, theirs) < -500)
    return "right" if is_same.all() else f"wrong: {ours[~is_same][0]} for {theirs[~is_same][0]}"


def judged(check: Callable[[str, str], str], name: str, kind: str) -> str:
    """A refusal must name the variable, which every sweep calls "theta"."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            return check(name, kind)
        except NoExampleError:
            return "no example"
        except Exception as error:
            is_refusal = isinstance(error, ValueError | TypeError) and "theta" in str(error)
            return f"{'refused' if is_refusal else 'crashed'}: {error!r:.150}"
