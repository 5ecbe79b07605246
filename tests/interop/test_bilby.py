"""The bilby plugin, through `bilby.run_sampler`, against closed forms."""

import importlib
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.pool import ThreadPool

import numpy as np
import pytest
from monte_carlo import LIMIT
from scipy import special, stats

from raptor_jax.driver.checkpoints.locking import locked

pytestmark = pytest.mark.slow

bilby = pytest.importorskip("bilby")
priors_of = bilby.core.prior


class Likelihood(bilby.Likelihood):
    def __init__(self, function, stop_at=None):
        super().__init__()
        self.function, self.calls, self.stop_at = function, 0, stop_at

    def log_likelihood(self, parameters=None):
        self.calls += 1
        if self.calls == self.stop_at:
            os.kill(os.getpid(), signal.SIGTERM)
        return self.function(parameters)

    def noise_log_likelihood(self):
        return -3.0


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr(bilby.core.sampler, "env_package_list", lambda **_: None)  # slow
    monkeypatch.setattr(bilby.core.utils.random.Generator, "rng", np.random.default_rng(0))
    handlers = {n: signal.getsignal(n) for n in (signal.SIGTERM, signal.SIGINT, signal.SIGALRM)}

    def run(likelihood, priors, **options):
        options = {"max_evaluations": 5000, "progress": False, "outdir": str(tmp_path)} | options
        return bilby.run_sampler(likelihood, priors, sampler="raptor_jax", **options)

    yield run
    for number, handler in handlers.items():
        signal.signal(number, handler)


def assert_evidence(result, exact):
    assert abs(result.log_evidence - exact) < LIMIT * result.log_evidence_err < 0.1
    assert result.meta_data["raptor_jax"]["warnings"] == []


def assert_mean(values, exact):
    """The samples are about independent."""
    assert abs(np.mean(values) - exact) < LIMIT * np.std(values) / len(values) ** 0.5


def two_modes(p):
    left, right = stats.norm.logpdf(p["x"], [-2, 2], p["width"]) + np.log([0.2, 0.8])
    return np.logaddexp(left, right)


TWO_MODES = {"x": priors_of.Gaussian(0, 2), "width": 0.1}
TWO_MODES_EVIDENCE = stats.norm.logpdf(2, 0, np.hypot(2, 0.1))


def test_periodic_constrained_and_fixed_parameters(run):
    def function(p):
        assert p["a"] > p["b"] and p["kappa"] == 8
        return p["kappa"] * np.cos(p["phase"]) - (p["time"] - 1e9) ** 2 / 2e-6

    priors = priors_of.PriorDict(
        {
            "phase": priors_of.Uniform(0, 2 * np.pi, boundary="periodic"),
            "time": priors_of.Uniform(1e9 - 0.1, 1e9 + 0.1),
            "a": priors_of.Uniform(0, 1),
            "b": priors_of.Uniform(0, 1),
            "gap": priors_of.Constraint(0, 1),
            "kappa": 8.0,
        },
        conversion_function=lambda p: p | {"gap": p["a"] - p["b"]},
    )
    result = run(likelihood := Likelihood(function), priors, max_evaluations=12_000, save=False)
    assert_evidence(result, np.log(special.i0(8) * 1e-3 * np.sqrt(2 * np.pi) / 0.2))
    assert result.log_bayes_factor == pytest.approx(result.log_evidence + 3)
    assert result.num_likelihood_evaluations == likelihood.calls <= 12_000
    assert len(result.meta_data["raptor_jax"]["modes"]["weights"]) == 1
    posterior = result.posterior
    assert_mean(posterior["phase"] < np.pi, 0.5)
    assert_mean(posterior["a"], 2 / 3)
    assert_mean((posterior["time"] - 1e9) ** 2, 1e-6)
    assert posterior["log_likelihood"][0] == pytest.approx(function(posterior.iloc[0]) + 3)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_pools_give_the_same_posterior(run):
    options = {"seed": 0, "save": False, "check_point": False}
    alone = run(Likelihood(two_modes), dict(TWO_MODES), **options)
    assert_evidence(alone, TWO_MODES_EVIDENCE)
    assert_mean(alone.posterior["x"] > 0, 0.8)
    pooled = run(likelihood := Likelihood(two_modes), dict(TWO_MODES), npool=2, **options)
    assert likelihood.calls == 2  # bilby's own checks: the rest were made by the workers
    with ThreadPoolExecutor(2) as pool:
        threaded = run(Likelihood(two_modes), dict(TWO_MODES), pool=pool, **options)
    assert alone.posterior.equals(pooled.posterior) and alone.posterior.equals(threaded.posterior)


def test_a_run_resumes_after_a_signal_and_extends_under_a_larger_budget(run, tmp_path):
    with pytest.raises(SystemExit, match="130"):
        run(Likelihood(two_modes, stop_at=3000), dict(TWO_MODES))
    first = run(likelihood := Likelihood(two_modes), dict(TWO_MODES))
    assert 2000 - 10 < likelihood.calls < 2000 + 256
    longer = run(likelihood := Likelihood(two_modes), dict(TWO_MODES), max_evaluations=9000)
    assert 3900 < likelihood.calls < 4000 + 48
    assert_evidence(longer, TWO_MODES_EVIDENCE)
    assert len(longer.posterior) > 1.5 * len(first.posterior)
    saved = bilby.read_in_result(outdir=str(tmp_path), label="label")
    assert (saved.sampler, saved.log_evidence) == ("raptor_jax", longer.log_evidence)
    run(likelihood := Likelihood(two_modes), dict(TWO_MODES), max_evaluations=3000, resume=False)
    assert likelihood.calls > 2900


@pytest.mark.filterwarnings("error:Explicitly requested dtype")
def test_a_run_that_does_not_resume_can_start_warm_from_its_own_folder(run, tmp_path):
    run(Likelihood(two_modes), dict(TWO_MODES))
    options = {"resume": False, "warm_start": str(tmp_path / "raptor_jax_label")}
    assert_evidence(run(Likelihood(two_modes), dict(TWO_MODES), **options), TWO_MODES_EVIDENCE)


def test_the_example_weighs_a_frequency_and_its_alias_alike(run, tmp_path):
    result = importlib.import_module("examples.bilby_sinusoid").main(True, outdir=str(tmp_path))
    assert_mean(result.posterior["frequency"] > 0.5, 0.5)
    assert result.meta_data["raptor_jax"]["warnings"] == []


def joint(means, **options):
    shapes = [[[0.25, 0.1], [0.1, 1]]] * len(means)
    both = priors_of.MultivariateGaussianDist(["u", "v"], len(means), means, covs=shapes, **options)
    return {name: priors_of.MultivariateGaussian(both, name) for name in "uv"} | {
        "w": priors_of.Uniform(7, 8)
    }


@pytest.mark.parametrize("kind", [priors_of.PriorDict, priors_of.ConditionalPriorDict])
@pytest.mark.parametrize("order", ["uwv", "vuw"])
def test_a_joint_priors_values_keep_their_names_in_any_order(run, order, kind):
    given = joint([[-3, 3]])
    priors = kind({name: given[name] for name in order})
    result = run(
        Likelihood(lambda p: -((p["u"] + 3) ** 2) / 2), priors, save=False, max_evaluations=6000
    )
    assert_evidence(result, -np.log(1.25) / 2)
    for name, mean in {"u": -3, "v": 3, "w": 7.5}.items():
        assert_mean(result.posterior[name], mean)


def test_a_prior_of_several_modes_and_a_category_resume_under_a_new_seed(run, tmp_path):
    def priors():
        return joint([[-3, 3], [3, 0]], weights=[0.3, 0.7]) | {"k": priors_of.Categorical(3)}

    options = {"sampling_seed": 1, "max_evaluations": 8000, "save": False}
    first = run(Likelihood(lambda p: np.log(p["k"] + 1)), priors(), **options)
    options |= {"sampling_seed": 2, "max_evaluations": 16_000}
    result = run(Likelihood(lambda p: np.log(p["k"] + 1)), priors(), **options)
    assert_evidence(result, np.log(2))
    assert_mean(result.posterior["u"] > 0, 0.7)
    assert_mean(result.posterior["k"], 4 / 3)
    again = run(Likelihood(lambda p: np.log(p["k"] + 1)), priors(), **options)
    assert again.sampling_time > result.sampling_time > first.sampling_time


def test_a_changed_constraint_and_a_folder_in_use_are_refused(run, tmp_path):
    def priors(top):
        given = dict(TWO_MODES, size=priors_of.Constraint(-1, top))
        return priors_of.PriorDict(given, conversion_function=lambda p: p | {"size": abs(p["x"])})

    run(Likelihood(two_modes), priors(9), save=False)
    with pytest.raises(ValueError, match="a constraint has changed"):
        run(Likelihood(two_modes), priors(2.25), max_evaluations=6000)
    with (
        locked(folder := tmp_path / "raptor_jax_label"),
        pytest.raises(ValueError, match="another run"),
    ):
        run(Likelihood(two_modes), priors(9), resume=False)
    assert (folder / "ledger.npz").exists()


def test_a_signal_ends_a_run_with_the_users_own_pool(run):
    class Pool:
        map = staticmethod(map)

    with pytest.raises(SystemExit, match="130"):
        run(Likelihood(two_modes, stop_at=500), dict(TWO_MODES), pool=Pool(), npool=2)


def test_processes_serve_a_jax_likelihood_in_a_script_with_no_guard(tmp_path):
    (tmp_path / "script.py").write_text(
        """
import bilby, jax, numpy as np
function = jax.jit(lambda x: -(x * np.ones(4096)).mean() ** 2 / 2)
function(0.0)
class Likelihood(bilby.Likelihood):
    def log_likelihood(self, parameters=None):
        return float(np.asarray(function(parameters["x"])))
bilby.core.sampler.env_package_list = lambda **_: None
options = {"max_evaluations": 3000, "npool": 2, "save": False, "seed": 0, "sampler": "raptor_jax"}
result = bilby.run_sampler(Likelihood(), {"x": bilby.core.prior.Gaussian(0, 1)}, **options)
print((result.log_evidence + np.log(2) / 2) / result.log_evidence_err)
"""
    )
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, timeout=240
    )
    assert not done.returncode, done.stderr
    assert abs(float(done.stdout.split()[-1])) < LIMIT


def tilt(p):
    return two_modes(p) + np.log(4) * (p["x"] < 0)


def test_bilbys_own_workflow_runs_on_the_results(run, tmp_path, monkeypatch):
    results = [run(Likelihood(two_modes), dict(TWO_MODES), label=f"r{i}", seed=i) for i in range(2)]
    merged = bilby.core.result.ResultList(
        [str(tmp_path / f"r{i}_result.json") for i in range(2)]
    ).combine()
    expected = special.logsumexp([result.log_evidence for result in results], b=0.5)
    assert merged.log_evidence == pytest.approx(expected, abs=1e-9)
    assert_mean(merged.posterior["x"] > 0, 0.8)
    assert results[0].plot_corner(save=False) is not None
    tilted = Likelihood(tilt)
    monkeypatch.setattr("multiprocessing.Pool", lambda *_, **__: ThreadPool(1))
    reweighted = bilby.core.result.reweight(
        results[0], new_likelihood=tilted, old_likelihood=Likelihood(two_modes)
    )
    assert_mean(reweighted.posterior["x"] > 0, 0.5)


def test_a_categorical_parameter_is_summed_over(run):
    def log_likelihood(x):
        assert isinstance(x["kind"], int | np.integer)
        return stats.norm.logpdf(1.2, x["kind"] + x["shift"], 0.5)

    priors = {"kind": priors_of.Categorical(3), "shift": priors_of.Gaussian(0, 0.5)}
    result, heights = (
        run(Likelihood(log_likelihood), priors),
        stats.norm.pdf(1.2, [0, 1, 2], 0.5**0.5),
    )
    assert_evidence(result, np.log(heights.mean()))
    assert_mean(result.posterior["kind"], heights @ np.arange(3) / heights.sum())
