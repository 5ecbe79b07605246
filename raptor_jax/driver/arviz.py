"""A result as ArviZ data."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Container
from typing import Any

import jax
import numpy as np

from raptor_jax.base.backend import Array, Tree, is_traced, without_derivatives
from raptor_jax.base.checks import fits_in_memory
from raptor_jax.base.extras import import_extra
from raptor_jax.driver.tracing.capturing import Capture, capture, split_args
from raptor_jax.driver.tracing.handles import Handle
from raptor_jax.driver.tracing.template import Operands, Template

_SAMPLE_DIMENSIONS = "chain", "draw"


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["operands"],
    meta_fields=["plates", "has_data", "is_traced", "template", "handle", "coords"],
)
@dataclasses.dataclass(frozen=True)
class Description:
    """What a model says of its result, beyond the draws.

    Attributes:
        plates: for each site, the name of each axis or `None`.
        template: from one draw's variables to three dicts by observed site: the terms of the log
            likelihood, the data, and which terms count.
        operands: the data as it was when it was sampled.
        coords: the labels along any plates that have them.
    """

    plates: tuple[tuple[str, tuple[str | None, ...]], ...] = ()
    has_data: bool = False
    is_traced: bool = False
    template: Template | None = None
    handle: Handle | None = None
    operands: Operands | None = None
    coords: tuple[tuple[str, tuple], ...] = ()

    @classmethod
    def of(
        cls, observe: Callable, args: tuple, draws: dict[str, Array], plates: dict, coords: dict
    ) -> "Description":
        """`observe(draw, *args)` becomes the template, and may fill `plates` as it is traced.

        The data is copied, so that later edits cannot reach the log likelihood.
        """
        one = {name: jax.ShapeDtypeStruct(x.shape[2:], x.dtype) for name, x in draws.items()}
        template, operands, handle, _ = capture(observe, (one,), split_args(args))
        named = cls(tuple(plates.items()), coords=tuple(coords.items()))
        if not template.outputs[0]:
            return named
        operands = without_derivatives(operands)
        operands = jax.tree.map(lambda x: x if isinstance(x, jax.Array) else np.array(x), operands)
        own = handle if handle.callbacks else None
        return cls(named.plates, True, is_traced(draws), template, own, operands, named.coords)

    def for_pytree(self) -> "Description":
        """Data is among a result's leaves only if it must be, so that any two can be stacked."""
        return self if self.is_traced else Description(*self.__reduce__()[1])

    def __reduce__(self) -> tuple:
        """Traced code cannot be pickled."""
        return Description, (self.plates, self.has_data, False, None, None, None, self.coords)

    def __deepcopy__(self, memo: dict) -> "Description":
        return self


def as_arviz(
    variables: list[tuple[str, Array]],
    aux: Tree,
    statistics: dict[str, Array],
    model: Description,
    has_likelihood: bool | None,
) -> Any:
    arviz = import_extra("arviz", "arviz")
    is_tree = int(arviz.__version__.split(".")[0]) >= 1
    attributes = dict(arviz.dict_to_dataset({"x": np.zeros((1, 1))}).attrs)
    origin = arviz.rcParams["data.index_origin"]
    names = _Names(dict(model.plates), dict(model.coords), is_tree, attributes, origin)
    posterior = names.group([*variables, *_named(aux, dict(variables))], num_leading=2)
    groups = {"posterior": posterior, "sample_stats": names.group(list(statistics.items()), 2, {})}
    terms: dict[str, Any] = {}
    if model.template is not None and model.operands is not None:
        from raptor_jax.driver.pointwise import read_observations  # needs xarray

        function = Capture(model.template, model.operands, model.handle or Handle([]))
        data, terms = read_observations(function, dict(variables))
        groups |= {"observed_data": names.group(list(data.items()), num_leading=0)} if data else {}
    elif has_likelihood or (model.has_data and has_likelihood is None):
        _doubt(
            has_likelihood,
            "The log likelihood needs the very result that sample_model returned for a model with "
            "data: pickling and jax.tree.map drop the model. Call to_arviz first, and keep that.",
        )
    size = sum(table.size * table.dtype.itemsize for table in terms.values())
    if terms and has_likelihood is None and not fits_in_memory(size):
        _doubt(
            has_likelihood,
            f"The log likelihood is left out, since its terms would take {size / 1e9:,.1f} GB. "
            "Pass log_likelihood=True, and select some draws or observations before you read it.",
        )
    elif terms and has_likelihood is not False:
        groups["log_likelihood"] = names.group(list(terms.items()), 2)
    if is_tree:
        return import_extra("xarray", "arviz").DataTree.from_dict(groups)
    return arviz.InferenceData(**groups)


def _doubt(is_demanded: bool | None, sentence: str) -> None:
    if is_demanded:
        raise ValueError(sentence)
    warnings.warn(sentence, stacklevel=4)


def _named(aux: Tree, taken: Container[str]) -> list[tuple[str, Array]]:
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
        own_labels = {k: list(x) for k, x in self.coords.items() if len(x) == dataset.sizes.get(k)}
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
