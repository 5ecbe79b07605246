"""Checks on arguments that several entry points share. Checks on values are skipped when traced."""

import contextlib
import functools
import math
import numbers
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from raptor_jax.base.backend import is_traced
from raptor_jax.base.host import default_device

MAX_DIMENSION = 2000
MAX_COMPONENTS = 1024


def check_count(name: str, value: Any) -> int:
    """`value` as an int, if it is a positive whole number."""
    if is_traced(value):
        raise TypeError(
            f"{name} sets array shapes, so it must be a Python integer, but got a traced value. "
            "Close over it, or mark it static in jax.jit."
        )
    if isinstance(value, jax.Array | np.ndarray) and value.shape == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a positive whole number, but got {value!r}. Pass an int.")
    if not (math.isfinite(value) and float(value) >= 1 and float(value).is_integer()):
        raise ValueError(
            f"{name} must be a positive whole number, but got {value!r}. Pass an int of 1 or more."
        )
    return int(float(value))


def check_range(name: str, value: Any, lower: float, upper: float = math.inf) -> None:
    """Refuse anything but a finite number from `lower` to `upper`."""
    if is_traced(value):
        return
    span = f"in [{lower:g}, {upper:g}]" if upper < math.inf else f"of at least {lower:g}"
    message = f"{name} must be one number {span}, but got {value!r}. Pass a value in that range."
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(message)
    if not (lower <= value <= upper and math.isfinite(value)):
        raise ValueError(message)


def check_callable(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(
            f"{name} must be a function of one position, but got {type(value).__name__}. "
            "Pass the function itself, and check the order of the arguments."
        )


def check_dimension(dimension: int) -> None:
    if not 1 <= dimension <= MAX_DIMENSION:
        raise ValueError(
            f"A position must have from 1 to {MAX_DIMENSION:,} dimensions, but got {dimension:,}. "
            "Every component holds a dense covariance: for larger models use a sampler such as "
            "NUTS, or sample the multimodal block alone."
        )


def check_num_components(name: str, value: Any) -> int:
    count = check_count(name, value)
    if count > MAX_COMPONENTS:
        raise ValueError(
            f"{name} must be at most {MAX_COMPONENTS:,}, but got {count:,}. Every step visits "
            "every component: use fewer, or remove symmetries from the model."
        )
    return count


def available_bytes() -> float:
    """The size of this machine's memory, or any lower limit on this process or its groups."""
    sizes = [math.inf]
    if hasattr(os, "sysconf"):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _group_limits():
        with contextlib.suppress(OSError, ValueError):
            sizes.append(int(path.read_text()))
    with contextlib.suppress(ImportError):
        import resource  # not on Windows

        used = [0] * 6
        with contextlib.suppress(OSError):
            used = [
                int(x) * resource.getpagesize()
                for x in Path("/proc/self/statm").read_text().split()
            ]
        for kind, taken in (resource.RLIMIT_AS, used[0]), (resource.RLIMIT_DATA, used[5]):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                sizes.append(max(limit - taken, 0))
    return min(sizes)


@functools.cache
def _group_limits() -> list[Path]:
    """The files that may cap the memory of this process's control groups, in either version."""
    root, paths = Path("/sys/fs/cgroup"), []
    with contextlib.suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, kinds, name = line.split(":", 2)
            if kinds in ("", "memory"):
                own, file = (
                    Path(name.lstrip("/")),
                    "memory.limit_in_bytes" if kinds else "memory.max",
                )
                paths += [root / kinds / group / file for group in (own, *own.parents)]
    return paths


def fits_in_memory(num_bytes: int) -> bool:
    """Whether draws of this size fit, with room for one copy."""
    return 2 * num_bytes <= available_bytes()


def device_bytes() -> float:
    """The free memory of the default device. A CPU reports none, since it uses the host's."""
    stats = default_device().memory_stats() or {}
    return stats.get("bytes_limit", math.inf) - stats.get("bytes_in_use", 0)


def fits_on_devices(num_bytes: int, count: int = 1) -> bool:
    return 2 * num_bytes <= count * device_bytes()


def check_memory(num_bytes: int, remedy: str, num_devices: int = 0) -> None:
    """Refuse draws that are too large for the host, or for any devices that must hold them."""
    size = f"The kept draws would take {num_bytes / 1e9:,.1f} GB, and must fit twice into the"
    if not fits_in_memory(num_bytes):
        raise ValueError(f"{size} {available_bytes() / 1e9:,.1f} GB of memory. {remedy}")
    if num_devices and not fits_on_devices(num_bytes, num_devices):
        raise ValueError(
            f"{size} {num_devices * device_bytes() / 1e9:,.1f} GB that are free on the device. "
            f"{remedy} Outside jax.jit and jax.vmap, rj.sample keeps such draws on the host."
        )
