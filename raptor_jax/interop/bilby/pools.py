"""bilby's likelihood as a plain function, and the processes that `npool` asks for."""

import contextlib
import dataclasses
import functools
import inspect
import math
import multiprocessing
import os
import signal
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any

import cloudpickle
import jax
import numpy as np

_JAX = os.path.dirname(jax.__file__) + os.sep
_occasion = jax.make_user_context(None)
_own: Any = None
"""In a worker: its likelihood, or the bytes of that."""


@dataclasses.dataclass
class LogLikelihood:
    likelihood: Any
    keys: list[str]
    fixed: dict[str, Any]
    use_ratio: bool
    whole: tuple[str, ...] = ()
    """The keys of integers."""

    def __call__(self, theta: np.ndarray) -> Any:
        parameters = self.fixed | dict(zip(self.keys, theta, strict=True))
        parameters |= {key: round(parameters[key]) for key in self.whole}
        method = (
            self.likelihood.log_likelihood_ratio
            if self.use_ratio
            else self.likelihood.log_likelihood
        )
        if _takes_parameters(getattr(method, "__func__", method)):
            value = method(parameters=parameters)
        else:  # the older kind, which keeps them as state
            self.likelihood.parameters.update(parameters)
            value = method()
        # bilby's likelihoods give the lowest float for "impossible".
        value = np.asarray(value, float)
        return -math.inf if value == np.finfo(float).min else value


@functools.cache
def _takes_parameters(function: Callable) -> bool:
    return "parameters" in inspect.signature(function).parameters


def uses_jax(call: Callable[[], Any]) -> tuple[Any, bool]:
    """What the call returns, and whether it ran any of JAX's code."""
    seen, before = set[bool](), sys.getprofile()
    with _occasion(object()):  # or a jitted function would run without a line of Python
        sys.setprofile(lambda frame, *_: seen.add(frame.f_code.co_filename.startswith(_JAX)))
        try:
            value = call()
        finally:
            sys.setprofile(before)
    return value, True in seen


@contextlib.contextmanager
def workers(function: LogLikelihood, count: int, has_jax: bool) -> Iterator[Any]:
    """A pool whose workers have `in_worker`. JAX does not survive a fork.

    A fresh process would run the user's script again, and bilby's scripts do not guard against
    that. So it is told of no script, and gets the likelihood by value.
    """
    is_forked = not has_jax and "fork" in multiprocessing.get_all_start_methods()
    own = function if is_forked else cloudpickle.dumps(function)
    main = sys.modules["__main__"]
    try:
        sys.modules["__main__"] = main if is_forked else types.ModuleType("__main__")
        pool = multiprocessing.get_context("fork" if is_forked else "spawn").Pool(
            count, _begin, (own,)
        )
    finally:
        sys.modules["__main__"] = main
    with pool:
        yield pool


def _begin(own: Any) -> None:
    global _own
    _own = own
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the main process answers for all
    signal.signal(signal.SIGTERM, signal.SIG_DFL)


def in_worker(theta: np.ndarray) -> float:
    global _own
    if isinstance(_own, bytes):  # not in `_begin`, whose failure a pool would repeat for ever
        jax.config.update("jax_enable_x64", True)
        _own = cloudpickle.loads(_own)
    return _own(theta)
