"""Plain calls through the rounds of `raptor_jax.method`, driven from the host.

That is the method of traced calls and of the NumPyro kernel. Run so, it compiles sooner, and can
be judged by every benchmark: pass --stepped. It takes no checkpoint and no limit on time.
"""

import contextlib
from collections.abc import Iterator
from unittest import mock

import jax
import numpy as np

from raptor_jax.base.backend import take
from raptor_jax.draw import keeping
from raptor_jax.draw.stepping import Stepper
from raptor_jax.driver import running
from raptor_jax.driver.guessing import with_guesses
from raptor_jax.driver.ways import Answer, answer_of
from raptor_jax.engine.hosting import hosting
from raptor_jax.engine.job import Job
from raptor_jax.method import rounds


@contextlib.contextmanager
def stepping() -> Iterator[None]:
    treated = running.with_integers_treated

    def guessed(job: Job, may_sum: bool) -> Job:
        return treated(job, may_sum) if job.is_traced else with_guesses(job)

    with mock.patch.multiple(running, run_chains=_stepped, with_integers_treated=guessed):
        yield


def _stepped(job: Job, has_nodes: bool) -> Answer:
    wanted, done, parts = job.options.num_draws, 0, []
    with hosting(job) as host:
        stepper = Stepper(host)
        for count, block in stepper.blocks():
            parts = [*parts, take(jax.device_get(block), slice(count - done))] if count > 0 else []
            done = max(count, 0)
            if done >= wanted and rounds.is_done(jax.device_get(stepper.state), wanted):
                break
        rows = jax.tree.map(
            lambda *x: np.moveaxis(np.concatenate(x)[:wanted], -1, 0).copy(), *parts
        )
        run = keeping.run_of(job, rows, jax.device_get(stepper.state), stepper.closing())
        return answer_of(jax.device_get(run), job, has_nodes)
