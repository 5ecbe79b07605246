"""One checkpointed run, for tests to start as a process and to interfere with.

python checkpointed_run.py FOLDER NUM_DRAWS [FILE COUNT]

With FILE and COUNT, the process is killed half-way through its COUNT-th write to that file.
"""

import builtins
import errno
import os
import signal
import sys

import jax.numpy as jnp
import numpy as np

import raptor_jax as rj

NUM_DRAWS = 200


def logdensity_fn(position, centre):
    x, scale = position["x"], position["scale"]
    modes = jnp.logaddexp(-jnp.sum((x - centre) ** 2) / 2, -jnp.sum((x + centre) ** 2) / 2)
    return modes - scale, {"sum": x.sum()}


def sample(folder, key=0, fn=logdensity_fn, **options):
    defaults = {
        "bounds": ({"scale": 0}, None),
        "args": (np.full(2, 4.0),),
        "has_aux": True,
        "num_chains": 32,
        "num_draws": NUM_DRAWS,
        "effort": 0.1,
        "progress": False,
    }
    position = {"x": np.zeros(2), "scale": 1.0}
    return rj.sample(key, fn, position, checkpoint=folder, **defaults | options)


class Unlucky:
    """A file whose writes count down to a mishap."""

    def __init__(self, file, mishap, countdown):
        self._file, self._mishap, self._countdown = file, mishap, countdown

    def __getattr__(self, name):
        return getattr(self._file, name)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._file.close()

    def write(self, contents):
        self._countdown[0] -= 1
        if self._countdown[0] > 0:
            return self._file.write(contents)
        self._file.write(bytes(contents)[: len(contents) // 2])
        self._file.flush()
        if self._mishap == "die":
            os.kill(os.getpid(), signal.SIGKILL)
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def unlucky_open(name, mishap, count):
    """A stand-in for `open`, with a mishap at the `count`-th write to files called `name`."""
    countdown, real_open = [count], builtins.open

    def opener(path, mode="r", *args, **kwargs):
        file = real_open(path, mode, *args, **kwargs)
        is_target = mode != "rb" and os.path.basename(str(path)).startswith(name)
        return Unlucky(file, mishap, countdown) if is_target else file

    return opener


if __name__ == "__main__":
    folder, num_draws, *mishap = sys.argv[1:]
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    if mishap:
        builtins.open = unlucky_open(mishap[0], "die", int(mishap[1]))
    sample(folder, num_draws=int(num_draws))
