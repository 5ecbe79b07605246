"""Every run is `summarise(draw(fit()))`. The ways differ in who pays for the calls, and how.

hosted.Chains      compiled programs, called one at a time from the host
budgeted.Points    calls that are counted one by one, and no chains

A traced call is `draw.looping` in place of the first two steps.
"""

from typing import Any, Protocol

from raptor_jax.draw.records import ChainRun, Run
from raptor_jax.draw.weighted import WeightedRun
from raptor_jax.engine.job import Job
from raptor_jax.result.gradient import Nodes, nodes_of
from raptor_jax.result.result import Result
from raptor_jax.result.summarising import Form, summarise

Answer = tuple[Result, Nodes | None]
"""With the points for the evidence's gradient, if one may be taken."""


class Way(Protocol):
    def fit(self) -> Any: ...

    def draw(self, fitted: Any) -> ChainRun | WeightedRun: ...


def perform(way: Way, job: Job, has_nodes: bool) -> Answer:
    return answer_of(way.draw(way.fit()), job, has_nodes)


def answer_of(run: Run | ChainRun | WeightedRun, job: Job, has_nodes: bool) -> Answer:
    nodes = nodes_of(run, job.domain.space, job.options.max_evaluations) if has_nodes else None
    return summarise(run, Form.of(job)), nodes
