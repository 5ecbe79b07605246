"""Bayes factors between runs."""

import warnings
from collections.abc import Mapping

import numpy as np
from scipy import special

from raptor_jax.base.backend import is_traced
from raptor_jax.diagnostics.advice import SamplingWarning
from raptor_jax.result.result import Result
from raptor_jax.result.tables import Table, as_html, as_text


class Comparison(Table):
    """Columns by name, with `warnings`: each run's own, and any that are about its evidence."""

    warnings: list[str]

    def _parts(self) -> list[str | Table]:
        errors = np.hypot(self["error"], self["error"][0])
        factors = [
            f"{factor:.3f}" + f" ± {error:.3f}" * bool(row and np.isfinite(factor))
            for row, (factor, error) in enumerate(
                zip(self["log_bayes_factor"], errors, strict=True)
            )
        ]
        values = [f"{value:.3f}" for value in self["log_evidence"]]
        table = Table(self | {"log_evidence": values, "log_bayes_factor": factors})
        return [table, *(f"Warning: {sentence}" for sentence in self.warnings)]

    def __repr__(self) -> str:
        return as_text(self._parts())

    def _repr_html_(self) -> str:
        return as_html(self._parts())


def compare(results: Mapping[str, Result]) -> Comparison:
    """Rank models of the same data by their evidence.

    Each density must keep all its constants, as a model's does, and as a normalised likelihood with
    a `prior` does. A run whose evidence has no meaning, as under an improper prior, comes last with
    NaN for its factor and probability, and issues an `rj.SamplingWarning`.

    Args:
        results: by the models' names.

    Returns:
        A dict of columns that prints as a table, best first: name, log_evidence, its error,
        log_bayes_factor against the best, and probability if the models were equally likely
        beforehand. A factor's error, which is printed beside it, is the root of the sum of the two
        squared errors. `.warnings` lists every run's warnings under its name.

    Example:
        >>> from scipy import stats
        >>> def fit(centre):
        ...     options = {"prior": stats.norm(centre), "num_draws": 100, "progress": False}
        ...     return rj.sample(0, lambda x: jax.scipy.stats.norm.logpdf(2.0, x), **options)
        >>> table = rj.compare({"at zero": fit(0.0), "at two": fit(2.0)})
        >>> table["name"], table["log_bayes_factor"].round(1).tolist()
        (['at two', 'at zero'], [0.0, -1.0])
    """
    _check(results)
    names, faults = list(results), [_fault(result) for result in results.values()]
    values, errors = np.array([result.log_evidence() for result in results.values()], float).T
    sound = np.where(list(map(bool, faults)), np.nan, values)
    order = np.lexsort((-values, np.isnan(sound)))
    factors = sound[order] - sound[order[0]]
    total = special.logsumexp(np.nan_to_num(factors, nan=-np.inf))
    table = Comparison(
        name=[names[row] for row in order],
        log_evidence=values[order],
        error=errors[order],
        log_bayes_factor=factors,
        probability=np.exp(factors - total),
    )
    table.warnings = []
    for row in order:
        if faults[row]:
            table.warnings.append(f"{names[row]}: {faults[row]}")
            warnings.warn(table.warnings[-1], SamplingWarning, stacklevel=2)
        table.warnings += [f"{names[row]}: {sentence}" for sentence in results[names[row]].warnings]
    return table


def _check(results: Mapping[str, Result]) -> None:
    if not isinstance(results, Mapping) or not results:
        raise TypeError(
            f"results must be a dict of one or more results by name, but got {results!r:.80}. For "
            'example: rj.compare({"one": first, "two": second}).'
        )
    for name, result in results.items():
        if not isinstance(name, str) or not isinstance(result, Result) or is_traced(result):
            raise TypeError(
                f"results must map names to results, outside jax.jit, but {name!r} has a "
                f"{type(result).__name__}. Pass what rj.sample or rj.load returned, under a str."
            )
        result._check_single("compare")


def _fault(result: Result) -> str:
    """Why its evidence cannot be compared, if it cannot."""
    if improper := result._model.improper:
        return (
            f"The evidence has no meaning, since the prior of {', '.join(improper)} is improper "
            "or not normalised, and so has an arbitrary constant. Use a proper prior."
        )
    if np.any(result._details.figures.notes.is_flat):
        return "The evidence has no meaning, since the density may be improper. Use a proper prior."
    if not np.isfinite(result.log_evidence()).all():
        return "The evidence is not known, since the run failed. See its own warning."
    return ""
