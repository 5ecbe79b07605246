"""A result as ArviZ data."""

import dataclasses
from collections.abc import Container
from typing import Any

import jax
import numpy as np

from raptor_jax.base.backend import Array, Tree
from raptor_jax.base.extras import import_extra
from raptor_jax.result.description import Description

_SAMPLE_DIMENSIONS = "chain", "draw"


def as_arviz(
    variables: list[tuple[str, Array]],
    aux: Tree,
    statistics: dict[str, Array],
    verdict: dict[str, Any],
    model: Description,
    has_likelihood: bool | None,
) -> Any:
    """The `verdict` goes among the attributes of the whole, and of each group."""
    arviz = import_extra("arviz", "arviz")
    is_tree = int(arviz.__version__.split(".")[0]) >= 1
    attributes = dict(arviz.dict_to_dataset({"x": np.zeros((1, 1))}).attrs) | verdict
    origin = arviz.rcParams["data.index_origin"]
    names = _Names(dict(model.plates), dict(model.coords), is_tree, attributes, origin)
    posterior = names.group([*variables, *named_aux(aux, dict(variables))], num_leading=2)
    groups = {"posterior": posterior, "sample_stats": names.group(list(statistics.items()), 2, {})}
    if model.constants:
        groups["constant_data"] = names.group(list(model.constants.items()), num_leading=0)
    data, terms, masked = model.observations(dict(variables), has_likelihood)
    if data:
        groups["observed_data"] = names.group(list(data.items()), num_leading=0)
    if terms:
        from raptor_jax.result.lazy import as_variable  # needs xarray

        tables = [(name, as_variable(table, name in masked)) for name, table in terms.items()]
        groups["log_likelihood"] = names.group(tables, 2)
    whole = import_extra("xarray", "arviz").DataTree.from_dict(groups) if is_tree else None
    if whole is None:
        return arviz.InferenceData(attrs=verdict, **groups)
    whole.attrs = verdict
    return whole


def named_aux(aux: Tree, taken: Container[str]) -> list[tuple[str, Array]]:
    pairs = []
    for path, leaf in jax.tree.leaves_with_path(aux):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        is_named = bool(path) and not isinstance(path[0], jax.tree_util.SequenceKey)
        pairs.append((name if is_named and name not in taken else f"aux_{name}".rstrip("_"), leaf))
    return pairs


@dataclasses.dataclass
class _Names:
    """Names that xarray can hold. It takes a variable with a dimension's name for a coordinate."""

    plates: dict[str, tuple[str | None, ...]]
    coords: dict[str, tuple]
    is_tree: bool
    attributes: dict[str, Any]
    origin: int
    sizes: dict[str, int] = dataclasses.field(default_factory=dict)

    def group(
        self, variables: list[tuple[str, Array]], num_leading: int, plates: dict | None = None
    ) -> Any:
        """A dataset. A variable of xarray's keeps its values unread."""
        xarray, names, tables = import_extra("xarray", "arviz"), self._unique(variables), {}
        plates = self.plates if plates is None else plates
        for name, (site, array) in zip(names, variables, strict=True):
            is_lazy = isinstance(array, xarray.Variable)
            own = (
                [f"{name}_counted"] if is_lazy and "counted" in array.dims else plates.get(site, ())
            )
            axes = list(_SAMPLE_DIMENSIONS[:num_leading])
            for index, size in enumerate(array.shape[num_leading:]):
                plate = own[index] if index < len(own) else None
                # Two plates may share a name, but one dimension cannot have two sizes.
                clashes = [axis for axis, known in self.sizes.items() if known != size]
                axes.append(self._free(plate or f"{name}_dim_{index}", [*names, *axes, *clashes]))
                self.sizes[axes[-1]] = size
            if is_lazy:
                tables[name] = array.copy(deep=False)
                tables[name].dims = axes
            else:
                tables[name] = xarray.Variable(axes, np.asarray(array))
        dataset = xarray.Dataset(tables, attrs=self.attributes)
        labels = {k: np.arange(n) + self.origin for k, n in dataset.sizes.items()}
        own_labels = {
            k: list(x) for k, x in self.coords.items() if x and len(x) == dataset.sizes.get(k)
        }
        for name in [k for k, x in own_labels.items() if isinstance(x[0], tuple)]:
            own_labels[name] = list(map(str, own_labels[name]))  # as netCDF can hold a MultiIndex
        return dataset.assign_coords(labels | own_labels)

    def _unique(self, variables: list[tuple[str, Any]]) -> list[str]:
        wanted = [name for name, _ in variables]
        names: list[str] = []
        for name in wanted:
            others = [other for other in wanted if other != name]
            names.append(self._free(name, [*names, *others]))
        return names

    def _free(self, name: str, taken: Container[str]) -> str:
        name = name.replace("/", ".") if self.is_tree else name
        while name in taken or name in _SAMPLE_DIMENSIONS:
            name += "_"
        return name
