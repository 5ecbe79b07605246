"""The terms of a log likelihood as a variable of xarray's, which leaves them unread."""

from typing import Any

import numpy as np
import xarray
from xarray.core import indexing

from raptor_jax.result.pointwise import Terms


def as_variable(terms: Terms | np.ndarray, is_masked: bool) -> xarray.Variable:
    axes = [f"axis_{index}" for index in range(len(terms.shape))]
    axes[2:] = ["counted"] if is_masked else axes[2:]
    if isinstance(terms, np.ndarray):
        return xarray.Variable(axes, terms)
    lazy = indexing.MemoryCachedArray(indexing.LazilyIndexedArray(_Unread(terms)))
    return xarray.Variable(axes, lazy)


class _Unread(xarray.backends.BackendArray):
    def __init__(self, terms: Terms) -> None:
        self._terms, self.shape, self.dtype = terms, terms.shape, terms.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._terms.read)

    def __deepcopy__(self, memo: dict) -> "_Unread":
        return self

    def __reduce__(self) -> tuple:
        return indexing.NumpyIndexingAdapter, (np.asarray(self._terms),)
