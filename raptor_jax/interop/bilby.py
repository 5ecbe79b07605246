"""The sampler behind `bilby.run_sampler(likelihood, priors, sampler="raptor_jax")`."""

import functools
import math
from pathlib import Path
from typing import Any, ClassVar

import jax
import numpy as np
from bilby.core.likelihood import _safe_likelihood_call
from bilby.core.sampler import base_sampler
from bilby.core.utils import logger, random

from raptor_jax.driver.checkpoints import files
from raptor_jax.driver.checkpoints.reading import load
from raptor_jax.driver.entry import sample
from raptor_jax.result import schema
from raptor_jax.result.result import Result
from raptor_jax.space.priors.cube import UnitCube
from raptor_jax.target.callbacks import black_box

_PASSED_ON = "effort", "num_components", "max_seconds", "mesh", "progress"
_CALLS_PER_PARAMETER = 10_000  # the default budget: enough for a few curved modes
_CHECKING_CALLS = 2  # that bilby makes before any sampler starts
_CONSTRAINT_ERROR = 0.005  # of bilby's estimate of the share of the prior that constraints allow


def _log_likelihood(setting: Any, theta: np.ndarray) -> float:
    """Without a `setting`, it uses the one that bilby has given this worker."""
    setting = setting or base_sampler._sampling_convenience_dump
    parameters = setting.parameters | dict(zip(setting.search_parameter_keys, theta, strict=True))
    value = _safe_likelihood_call(setting.likelihood, parameters, setting.use_ratio)
    # bilby's likelihoods give the lowest float for "impossible".
    return -math.inf if value == np.finfo(float).min else value


class RaptorJax(base_sampler.Sampler):
    """`rj.sample` with a budget, in float64, on a bilby likelihood and priors.

    The posterior holds about as many samples as the weighted points are worth. The table of modes
    and any warnings are in `result.meta_data["raptor_jax"]`.

    Args:
        max_evaluations: the cap on likelihood calls; by default 10,000 for each parameter.
        seed: by default from bilby's generator, or from the checkpoint that is resumed.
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

    def _run_test(self) -> Any:
        self.kwargs.update(max_evaluations=100 * self.ndim, check_point=False)
        return self.run_sampler()

    @base_sampler.signal_wrapper
    def run_sampler(self) -> Any:
        options, keys, setting = self.kwargs, self.search_parameter_keys, None
        if (pool := options["pool"]) is None:
            self._setup_pool()
            pool = self.pool
        else:
            parts = self.likelihood, None, keys, self.use_ratio, self.parameters
            setting = base_sampler._SamplingContainer(*parts)
        folder = self._folder() if options["check_point"] else None
        earlier = options["warm_start"]
        admits = self._admits if self.constraint_parameter_keys else None
        try:
            with jax.enable_x64(True):
                found = sample(
                    self._key(folder),
                    black_box(functools.partial(_log_likelihood, setting), pool=pool),
                    prior=UnitCube(self._transform, self.ndim, admits),
                    periodic=np.array([self.priors[key].boundary == "periodic" for key in keys]),
                    max_evaluations=options["max_evaluations"] - _CHECKING_CALLS,
                    checkpoint=folder,
                    **{name: options[name] for name in _PASSED_ON},
                    warm_start=load(earlier) if isinstance(earlier, str | Path) else earlier,
                )
                return self._described(found)
        finally:
            self._close_pool()
            # The options are saved with the result.
            options.update(pool=None, mesh=None, warm_start=None)

    def _transform(self, unit: np.ndarray) -> np.ndarray:
        return np.hstack(self.prior_transform(unit)).astype(float)

    def _admits(self, theta: np.ndarray) -> bool:
        parameters = self.parameters | dict(zip(self.search_parameter_keys, theta, strict=True))
        return bool(self.priors.evaluate_constraints(parameters))

    def _folder(self) -> Path:
        folder = Path(self.get_expected_outputs(str(self.outdir), self.label)[1][0])
        for name in () if self.kwargs["resume"] else schema.FILES[::-1]:
            (folder / name).unlink(missing_ok=True)
        return folder

    def _key(self, folder: Path | None) -> Any:
        if self.kwargs["seed"] is not None:
            return self.kwargs["seed"]
        if folder is not None and (folder / schema.RUN).exists():
            header, _ = files.read_archive(folder / schema.RUN)
            return np.array(header["settings"]["key"], np.uint32)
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
        result.log_likelihood_evaluations = np.asarray(found.logdensity).reshape(-1)[rows]
        result.log_evidence, result.log_evidence_err = float(value), float(error)
        result.information_gain = float(np.mean(found.logdensity) - value)
        result.num_likelihood_evaluations = found.num_evaluations + _CHECKING_CALLS
        result.sampler = self.sampler_name
        table = {name: np.asarray(getattr(modes, name)) for name in ("weights", "errors", "means")}
        result.meta_data = result.meta_data or {}
        result.meta_data[self.sampler_name] = {"modes": table, "warnings": found.warnings}
        for sentence in found.warnings:
            logger.warning(sentence)
        return result
