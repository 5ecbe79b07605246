"""`rj.sample` as one of bilby's samplers."""

import contextlib
import datetime
import math
import os
import re
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar

import jax
import numpy as np
import pandas
from bilby.core.sampler import base_sampler
from bilby.core.utils import logger, random

from raptor_jax.diagnostics.advice import SamplingWarning
from raptor_jax.driver.checkpoints import files
from raptor_jax.driver.checkpoints.reading import load
from raptor_jax.driver.checkpoints.writing import empty
from raptor_jax.driver.entry import sample
from raptor_jax.interop.bilby import pools
from raptor_jax.interop.bilby.priors import transform_of, whole_keys
from raptor_jax.result import schema
from raptor_jax.result.result import Result
from raptor_jax.space.priors.cube import UnitCube
from raptor_jax.target.callbacks import black_box

_SECONDS = ".seconds"  # the file in a checkpoint that adds up the time of its runs
_PASSED_ON = "effort", "num_components", "max_seconds", "mesh", "progress"
_CALLS_PER_PARAMETER = 10_000  # the default budget: enough for a few curved modes
_CHECKING_CALLS = 2  # that bilby makes before any sampler starts
_CONSTRAINT_ERROR = 0.005  # of bilby's estimate of the share of the prior that constraints allow


class RaptorJax(base_sampler.Sampler):
    """`rj.sample` with a budget, in float64, on a bilby likelihood and priors.

    The posterior holds about as many samples as the weighted points are worth. The table of modes
    and any warnings are in `result.meta_data["raptor_jax"]`.

    Args:
        max_evaluations: the cap on likelihood calls; by default 10,000 for each parameter.
        seed: by default from bilby's generator. A checkpoint that is resumed keeps its own.
        check_point: save to the folder `raptor_jax_<label>` in `outdir` as the run goes.
        resume: go on from that folder, under the same or a larger budget. If not, it is emptied.
        pool: anything with a `map` method, in place of the processes that `npool` starts.
        warm_start: the path of an earlier run's folder, or an `rj.Result`, to begin from its fit.
        effort, num_components, max_seconds, mesh, progress: as in `rj.sample`.
    """

    sampler_name = external_sampler_name = "raptor_jax"
    sampling_seed_key = "seed"
    default_kwargs: ClassVar[dict[str, Any]] = {
        "max_evaluations": None,
        "seed": None,
        "check_point": True,
        "resume": True,
        "pool": None,
        "effort": 1.0,
        "num_components": None,
        "progress": True,
        "max_seconds": None,
        "warm_start": None,
        "mesh": None,
    }
    cached_result: Any
    _has_jax: bool | None = None

    def log_likelihood(self, theta: Any) -> Any:
        """bilby's own check of the likelihood also shows whether processes may be forked."""
        call, keys = super().log_likelihood, list(self.search_parameter_keys)
        whole = whole_keys(self.priors, keys)
        theta = [round(x) if key in whole else x for key, x in zip(keys, theta, strict=True)]
        if self._has_jax is not None:
            return call(theta)
        value, self._has_jax = pools.uses_jax(lambda: call(theta))
        return value

    def _time_likelihood(self, n_evaluations: int = 100) -> float:
        """Timing would waste the budget."""
        return math.nan

    def _check_cached_result(self, result_class: Any = None) -> None:
        """A finished result does not answer a call with another budget; nor does a timed one."""
        self.kwargs["max_evaluations"] = self.kwargs["max_evaluations"] or (
            _CALLS_PER_PARAMETER * self.ndim
        )
        super()._check_cached_result(result_class)
        old = getattr(self.cached_result, "sampler_kwargs", None) or {}
        if old.get("max_evaluations") != self.kwargs["max_evaluations"] or old.get("max_seconds"):
            self.cached_result = None

    def write_current_state(self) -> None:
        """Each batch of calls is saved as it ends."""

    def write_current_state_and_exit(self, signum: int | None = None, frame: Any = None) -> None:
        """bilby's own does nothing if `npool` is set and the pool is not its own."""
        logger.info(f"Run interrupted by signal {signum}: checkpoint and exit on {self.exit_code}")
        if self.hard_exit:
            os._exit(self.exit_code)
        sys.exit(self.exit_code)

    def _run_test(self) -> Any:
        self.kwargs.update(max_evaluations=100 * self.ndim, check_point=False)
        return self.run_sampler()

    @base_sampler.signal_wrapper
    def run_sampler(self) -> Any:
        options, keys = self.kwargs, list(self.search_parameter_keys)
        function: Any = pools.LogLikelihood(
            self.likelihood,
            keys,
            dict(self.parameters),
            self.use_ratio,
            whole_keys(self.priors, keys),
        )
        admits = self._admits if self.constraint_parameter_keys else None
        prior = UnitCube(transform_of(self.priors, keys), self.ndim, admits)
        if isinstance(earlier := options["warm_start"], str | Path):
            with jax.enable_x64(True):  # first, since it may be the folder that is emptied next
                earlier = load(earlier)
        folder = self._folder() if options["check_point"] else None
        with contextlib.ExitStack() as stack:
            # The options are saved with the result.
            stack.callback(options.update, pool=None, mesh=None, warm_start=None)
            stack.enter_context(self._timed(folder))
            if (pool := options["pool"]) is None and (self.npool or 1) > 1:
                pool = stack.enter_context(
                    pools.workers(function, self.npool, self._has_jax is not False)
                )
                function = pools.in_worker
            with jax.enable_x64(True), warnings.catch_warnings():
                warnings.simplefilter("ignore", SamplingWarning)  # they are issued by name below
                found = sample(
                    self._key(folder),
                    black_box(function, pool=pool),
                    prior=prior,
                    periodic=np.array([self.priors[key].boundary == "periodic" for key in keys]),
                    max_evaluations=options["max_evaluations"] - _CHECKING_CALLS,
                    checkpoint=folder,
                    **{name: options[name] for name in _PASSED_ON},
                    warm_start=earlier,
                )
        return self._described(found)

    @contextlib.contextmanager
    def _timed(self, folder: Path | None) -> Iterator[None]:
        """The result's time is that of all the runs on the checkpoint."""
        began, before = time.perf_counter(), 0.0
        with contextlib.suppress(OSError, ValueError):
            before = float((folder / _SECONDS).read_text()) if folder else 0.0
        try:
            yield
        finally:
            seconds = before + time.perf_counter() - began
            self.result.sampling_time = datetime.timedelta(seconds=seconds)
            with contextlib.suppress(OSError):
                if folder and (folder / schema.RUN).exists():
                    (folder / _SECONDS).write_text(str(seconds))

    def _admits(self, theta: np.ndarray) -> bool:
        parameters = self.parameters | dict(zip(self.search_parameter_keys, theta, strict=True))
        return bool(self.priors.evaluate_constraints(parameters))

    def _folder(self) -> Path:
        folder = Path(self.get_expected_outputs(str(self.outdir), self.label)[1][0])
        if not self.kwargs["resume"]:
            empty(folder, _SECONDS)
        return folder

    def _key(self, folder: Path | None) -> Any:
        """bilby_pipe passes a new seed at every restart."""
        if folder is not None and (folder / schema.RUN).exists():
            header, _ = files.read_archive(folder / schema.RUN)
            return np.array(header["settings"]["key"], np.uint32)
        if self.kwargs["seed"] is not None:
            return self.kwargs["seed"]
        return int(random.rng.integers(2**31))

    def _described(self, found: Result) -> Any:
        result, (value, error), modes = self.result, found.log_evidence(), found.modes()
        if self.constraint_parameter_keys:
            keys = *self.search_parameter_keys, *self.fixed_parameter_keys
            value += math.log(self.priors.normalize_constraint_factor(keys))
            error = math.hypot(error, _CONSTRAINT_ERROR)
        reliability, count = found._details.figures.reliability, found.logdensity.size
        assert reliability is not None
        rows = np.linspace(0, count - 1, min(math.ceil(reliability.effective_size), count)).astype(
            int
        )
        result.samples = np.asarray(found.draws).reshape(count, -1)[rows]
        terms = np.asarray(found.logdensity).reshape(-1)  # JAX would now round them to float32
        result.log_likelihood_evaluations = terms[rows]
        result.log_evidence, result.log_evidence_err = float(value), float(error)
        result.information_gain = float(terms.mean() - value)
        result.num_likelihood_evaluations = found.num_evaluations + _CHECKING_CALLS
        result.sampler, names = self.sampler_name, list(self.search_parameter_keys)
        table = {name: np.asarray(getattr(modes, name)) for name in ("weights", "errors", "means")}
        # bilby merges the evidences of only those results that have these.
        result.nested_samples = pandas.DataFrame(result.samples, columns=names).assign(
            weights=1 / len(rows), log_likelihood=result.log_likelihood_evaluations
        )
        doubts = [re.sub(r"\bx\[(\d+)\]", lambda x: names[int(x[1])], y) for y in found.warnings]
        result.meta_data = result.meta_data or {}
        result.meta_data[self.sampler_name] = {"modes": table, "warnings": doubts}
        for sentence in doubts:
            logger.warning(sentence)
            warnings.warn(sentence, SamplingWarning, stacklevel=5)
        return result
