"""The method's rounds, driven from the host, which reads the state between them."""

from collections.abc import Iterator

import numpy as np

from raptor_jax.base import streams
from raptor_jax.base.checks import MAX_COMPONENTS
from raptor_jax.base.host import is_on_cpu
from raptor_jax.draw import keeping
from raptor_jax.draw.keeping import Closing, Rows
from raptor_jax.engine.binding import check_probe
from raptor_jax.engine.checking import check_adapter
from raptor_jax.engine.densities import Form
from raptor_jax.engine.hosting import Host
from raptor_jax.engine.staging import staged
from raptor_jax.fit.search import starts
from raptor_jax.method import rounds
from raptor_jax.method.rounds import State
from raptor_jax.target.waiting import fetch

_ROUNDS_A_WAIT = 6  # on an accelerator, where a wait costs as much as a round
_LEAST_LOSS = 1e-4  # of the mass, in peaks that found no slot
_GROWTH, _MOST_NUMBERS = 4, 2**24  # of the slots; and in the directions of them all


class Stepper:
    """A fit that has searched. Its `state` is that of the last round that was asked for."""

    state: State

    def __init__(self, host: Host) -> None:
        self._host, job = host, host.job
        problem = host.problem(host.call)
        check_adapter(job, problem.evaluate)
        check_probe(job.domain, starts.probe(problem, streams.fold(job.key, 100)))
        self.form = Form.of(job)
        self._search()
        while self._needs_slots():
            sizes, calls = self.form.sizes, self.state.tally.calls
            self.form = self.form._replace(sizes=sizes.with_slots(_GROWTH * sizes.slots))
            self._search()
            self.state = self.state._replace(tally=self.state.tally.spending(calls))
        # Unused tables would only be compiled.
        if not np.any((q := self.state.q).shapes.is_tabled):
            self.state = self.state._replace(q=q._replace(shapes=q.shapes._replace(tables=None)))

    def _search(self) -> None:
        self._host.progress.warm_up("searching")
        self.stage = staged(self._host.job, self.form)
        self.state = self.stage(rounds.init, self._host.job.key)
        self._host.check()

    def _needs_slots(self) -> bool:
        sizes, found = self.form.sizes, fetch(self.state.findings)
        most = min(MAX_COMPONENTS, _MOST_NUMBERS // (sizes.dimension * sizes.rank))
        has_room = self._host.job.options.num_components is None and _GROWTH * sizes.slots <= most
        return bool(has_room and found.share_lost > _LEAST_LOSS and not found.has_wells)

    def blocks(self) -> Iterator[tuple[int, Rows]]:
        """Without end: after each round, the number of draws so far, and the block that it made."""
        while True:
            states, blocks = [self.state], list[Rows]()
            for _ in range(1 if is_on_cpu() else _ROUNDS_A_WAIT):
                state, block = self.stage(keeping.drawn, states[-1])
                states, blocks = [*states, state], [*blocks, block]
            reports = fetch([(x.drawing.num_drawn, x.progress.is_frozen) for x in states[1:]])
            self._host.check()
            for state, (count, is_frozen), block in zip(states[1:], reports, blocks, strict=True):
                if not is_frozen:
                    self._host.progress.warm_up("fitting")
                self.state = state
                yield int(count), block

    def closing(self) -> Closing:
        return fetch(self.stage(keeping.closing, self.state))
