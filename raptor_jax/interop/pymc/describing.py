"""What ArviZ needs of a PyMC model, and which of its priors are not normalised."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pymc
from pymc.logprob.basic import transformed_conditional_logp

from raptor_jax.interop.pymc import graphs
from raptor_jax.interop.pymc.starts import Values, is_flat
from raptor_jax.result.description import Description


def unnormalised(model: Any) -> tuple[str, ...]:
    """PyMC's LKJ densities lack constants, and it never renormalises for a narrower transform."""

    def is_narrowed(rv: Any) -> bool:
        given, default = model.rvs_to_transforms[rv], _default_transform(rv)
        parts = getattr(given, "transform_list", [given])
        return any(part is not None and type(part) is not type(default) for part in parts) and not (
            default is not None
            and len(parts) == 1
            and given.name in ("log", "log_exp_m1", "logodds")
        )

    return tuple(
        rv.name
        for rv in model.free_RVs
        if is_flat(rv) or "LKJ" in type(rv.owner.op).__name__ or is_narrowed(rv)
    )


def _default_transform(rv: Any) -> Any:
    """If PyMC moves this, every transform counts as the user's, which errs on the safe side."""
    find = getattr(pymc.distributions.transforms, "_default_transform", lambda *_: None)
    return find(rv.owner.op, rv)


class Describer:
    """From the draws to their `Description`."""

    def __init__(self, model: Any, position: Values, is_translated: bool) -> None:
        self._model, self._position, self._is_translated = model, position, is_translated

    def __call__(self, draws: Values) -> Description:
        model = self._model
        plates = {name: tuple(dims) for name, dims in model.named_vars_to_dims.items()}
        coords = {k: tuple(labels) for k, labels in model.coords.items() if labels is not None}
        constants = {k: np.array(x) for k, x in pymc.backends.arviz.find_constants(model).items()}
        found = Description(tuple(plates.items()), coords=tuple(coords.items()))
        if model.observed_RVs:
            found = Description.of(
                functools.partial(self._observe, self._terms), (), draws, plates, coords
            )
        return dataclasses.replace(found, constants=constants or None)

    def _observe(self, function: graphs.Function, values: Values) -> tuple[Values, Values, Values]:
        model = self._model
        found = function(*(values[rv.name] for rv in model.free_RVs))
        terms = {rv.name: x for rv, x in zip(model.observed_RVs, found, strict=True)}
        is_counted = {name: jnp.ones(jnp.shape(x), bool) for name, x in terms.items()}
        data = pymc.backends.arviz.find_observations(model)
        return terms, jax.tree.map(jnp.asarray, data), is_counted

    @functools.cached_property
    def _terms(self) -> graphs.Function:
        """Of the log likelihood, from the free variables on their own scale."""
        model = self._model
        inputs = [rv.type(rv.name) for rv in model.free_RVs]
        values = dict(model.rvs_to_values) | dict(zip(model.free_RVs, inputs, strict=True))
        plain = dict.fromkeys(values)
        terms = transformed_conditional_logp(
            model.observed_RVs, rvs_to_values=values, rvs_to_transforms=plain
        )
        if self._is_translated:
            return graphs.translated(inputs, terms, has_checks=False)
        placed = graphs.compiled(
            model.value_vars, model.replace_rvs_by_values(model.free_RVs), "FAST_COMPILE"
        )
        example = placed(*(self._position[variable.name] for variable in model.value_vars))
        return graphs.called_back(inputs, terms, example, has_gradient=False)
