"""The options of `rj.sample` that the adapters for models pass on."""

import dataclasses
from typing import Any

from raptor_jax.engine.options import Options


def read_options(given: dict[str, Any], remedy: str) -> Options:
    """`remedy` may hold {name}, for the first option that is unknown."""
    known = [field.name for field in dataclasses.fields(Options)]
    if unknown := [name for name in given if name not in known]:
        raise TypeError(
            f"The options of sample_model are {', '.join(known)}, but got {', '.join(unknown)}. "
            + remedy.replace("{name}", unknown[0])
        )
    return Options(**given)
