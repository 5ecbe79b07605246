"""Every option with every other, and with every way in, on one problem with exact answers.

A signal has a normal prior, and its square is seen with noise, so there are two modes. An angle has
a uniform prior and a von Mises likelihood that lies across its seam.
"""

import functools
import importlib
import itertools
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from monte_carlo import LIMIT
from quick_compilation import quick_compilation  # noqa: F401
from scipy import special, stats

import raptor_jax as rj

pytestmark = pytest.mark.slow

OPTIONS = (
    *("prior", "periodic", "has_aux", "black_box", "pool", "max_evaluations", "max_seconds"),
    *("checkpoint", "mesh", "warm_start"),
)
WAYS = "plain", "jit", "vmap", "grad", "NumPyro", "PyMC", "bilby"
REFUSED = {
    **dict.fromkeys(itertools.product(["max_seconds"], ["jit", "vmap"]), "has no clock"),
    **dict.fromkeys(itertools.product(["checkpoint"], ["jit", "vmap"]), "that one folder"),
    **dict.fromkeys(itertools.product(["black_box", "pool"], ["grad"]), "only if the density can"),
}
ABSENT = {("pool", "PyMC"), ("has_aux", "bilby")}
READING, CONCENTRATION, CAP, SHAPE = 4.0, 4.0, 6000, {"num_chains": 32, "num_draws": 128}


def log_likelihood(xp, signal, angle, reading=READING):
    return -2 * (signal**2 - reading) ** 2 - CONCENTRATION * xp.cos(angle)


GRID, STEP = np.linspace(-4, 4, 4001, retstep=True)
HEIGHTS = stats.norm.logpdf(GRID, 0.5, 2) + log_likelihood(np, GRID, np.pi / 2)
LOG_Z = special.logsumexp(HEIGHTS, b=STEP) + np.log(special.i0(CONCENTRATION))
WEIGHT = special.softmax(HEIGHTS) @ (GRID > 0)
SLOPE = special.softmax(HEIGHTS) @ (4 * (GRID**2 - READING))


def rows_for(way):
    """With chains, and with a budget. Under a trace, a budget and a mesh go in separate rows."""
    usable = {x for x in OPTIONS if (x, way) not in REFUSED and (x, way) not in ABSENT}
    with_budget = usable - ({"mesh"} if way in ("jit", "vmap") else set())
    return [with_budget] if way == "bilby" else [usable - {"max_evaluations"}, with_budget]


ROWS = [(way, frozenset(row)) for way in WAYS for row in rows_for(way)]


def keywords(row, folder, earlier):
    values = {
        "max_evaluations": CAP,
        "max_seconds": 600,
        "checkpoint": folder,
        "mesh": jax.sharding.Mesh(jax.devices()[:1], ("chains",)),
    }
    chosen = {name: value for name, value in values.items() if name in row}
    return chosen | {"warm_start": earlier() if "warm_start" in row else None, "progress": False}


def plain_fit(row, key, reading, **options):
    def density(xp, x, reading):
        value = log_likelihood(xp, x["signal"], x["angle"], reading)
        return (value, x["signal"] ** 2) if "has_aux" in row else value

    function = functools.partial(density, jnp)
    if "black_box" in row or "pool" in row:
        function = rj.black_box(
            functools.partial(density, np), pool=Pool() if "pool" in row else None
        )
    prior = {"signal": stats.norm(0.5, 2), "angle": stats.uniform(-np.pi, 2 * np.pi)}
    options |= {"prior": prior, "periodic": {"angle": True}, "has_aux": "has_aux" in row}
    return rj.sample(key, function, args=(reading,), **SHAPE, **options)


class Pool:
    map = staticmethod(map)


@functools.cache
def earlier_fit():
    return plain_fit((), 1, READING - 0.5, progress=False)


def numpyro_fit(row, key, reading, **options):
    numpyro = pytest.importorskip("numpyro")
    dist = numpyro.distributions
    box = rj.black_box(lambda x: log_likelihood(np, x[0], np.pi / 2, reading), pool=Pool())

    def model():
        signal = numpyro.sample("signal", dist.Normal(0.5, 2))
        numpyro.sample("angle", dist.VonMises(np.pi, CONCENTRATION))
        numpyro.deterministic("power", signal**2)
        term = (
            box(signal[None]) if "pool" in row else log_likelihood(jnp, signal, np.pi / 2, reading)
        )
        numpyro.factor("reading", term + np.log(special.i0(CONCENTRATION)))

    module = importlib.import_module("raptor_jax.interop.numpyro")
    return module.sample_model(key, model, **SHAPE, **options)


def pymc_fit(row, key, reading, **options):
    pm = pytest.importorskip("pymc")
    without_c = pm.pytensorf.pytensor.config.change_flags(cxx="")

    class Opaque(pm.pytensorf.pytensor.graph.Op):
        itypes = otypes = (pm.pytensorf.pt.dscalar,)

        def perform(self, node, inputs, outputs):
            outputs[0][0] = np.array(inputs[0])

    with jax.numpy_rank_promotion("allow"), without_c, pm.Model():
        signal = pm.Normal("signal", 0.5, 2)
        pm.VonMises("angle", np.pi, CONCENTRATION)
        pm.Deterministic("power", signal**2)
        constant = np.log(special.i0(CONCENTRATION))
        signal = Opaque()(signal) if {"black_box", "max_evaluations"} <= set(row) else signal
        pm.Potential("reading", log_likelihood(np, signal, np.pi / 2, reading) + constant)
        module = importlib.import_module("raptor_jax.interop.pymc")
        return module.sample_model(key, **SHAPE, **options)


def assert_right(result, row, is_traced):
    (value, error), modes = result.log_evidence(), result.modes()
    assert result.warnings == []
    assert abs(value - LOG_Z) < LIMIT * error < 0.1
    assert len(modes.weights) == 2 and abs(modes.weights[0] - WEIGHT) < LIMIT * modes.errors[0]
    summary = result.summary()
    assert abs(abs(summary["mean"][0]) - np.pi) < LIMIT * summary["mcse_mean"][0] < 0.2
    aux = jax.tree.leaves(result.aux)[0]
    np.testing.assert_allclose(aux, np.asarray(result.draws["signal"]) ** 2, rtol=1e-5)
    is_carried = "max_evaluations" in row or not is_traced
    assert ("fit was carried over" if is_carried else "began at its modes") in repr(result)
    assert "max_evaluations" not in row or 0.95 * CAP < result.num_evaluations <= CAP


def named(value):
    return value if isinstance(value, str) else "budget" if "max_evaluations" in value else "chains"


@pytest.mark.parametrize(("way", "row"), [x for x in ROWS if x[0] != "bilby"], ids=named)
def test_options_work_together(way, row, tmp_path):
    fit = {"NumPyro": numpyro_fit, "PyMC": pymc_fit}.get(way, plain_fit)
    earlier = earlier_fit if fit is plain_fit else lambda: fit((), 1, READING - 0.5, progress=False)
    fit = functools.partial(fit, row, **keywords(row, tmp_path / "run", earlier))
    if way == "grad":

        def log_z(reading):
            result = fit(0, reading)
            return result.log_evidence().value, result

        slope, result = jax.grad(log_z, has_aux=True)(READING)
        # The term has a deviation of two, and a budget gives it 500 points.
        assert abs(slope - SLOPE) < LIMIT * 2 / 500**0.5
    elif way == "jit":
        result = jax.jit(lambda key: fit(key, READING))(jax.random.key(0))
    elif way == "vmap":
        batch = jax.vmap(lambda key: fit(key, READING))(jax.random.split(jax.random.key(0)))
        result = jax.tree.map(lambda leaf: leaf[1], batch)
    else:
        result = fit(0, READING)
    assert_right(result, row, way in ("jit", "vmap"))
    result.save(tmp_path / "result")
    for path in ["result", *["run"] * ("checkpoint" in row and way != "grad")]:
        assert repr(rj.load(tmp_path / path)) == repr(result)


def test_options_work_together_in_bilby(tmp_path, monkeypatch):
    bilby = pytest.importorskip("bilby")
    monkeypatch.setattr(bilby.core.sampler, "env_package_list", lambda **_: None)  # slow
    monkeypatch.setattr("signal.signal", lambda *_: None)

    class Likelihood(bilby.Likelihood):
        def log_likelihood(self, parameters=None):
            return log_likelihood(np, parameters["signal"], parameters["angle"], self.reading)

    def run(label, reading, **options):
        likelihood, kinds = Likelihood(), bilby.core.prior
        likelihood.reading = reading
        angle = kinds.Uniform(-np.pi, np.pi, boundary="periodic")
        priors = {"signal": kinds.Gaussian(0.5, 2), "angle": angle}
        options |= {"outdir": str(tmp_path), "label": label, "seed": 0, "sampler": "raptor_jax"}
        return bilby.run_sampler(likelihood, priors, **options)

    run("old", READING - 0.5, max_evaluations=CAP, progress=False)
    options = keywords(set(OPTIONS) - {"checkpoint"}, None, lambda: tmp_path / "raptor_jax_old")
    with ThreadPoolExecutor(2) as pool:
        result = run("new", READING, pool=pool, **options)
    assert abs(result.log_evidence - LOG_Z) < LIMIT * result.log_evidence_err < 0.1
    assert "was carried over" in repr(rj.load(tmp_path / "raptor_jax_new"))


@pytest.mark.parametrize(("option", "way"), REFUSED)
def test_what_cannot_work_is_refused_at_once(option, way, tmp_path):
    fit = functools.partial(plain_fit, {option}, 0, **keywords({option}, tmp_path / "run", None))
    with pytest.raises((TypeError, ValueError), match=REFUSED[option, way]):
        getattr(jax, way)(fit)(np.ones(2) if way == "vmap" else 1.0)
    assert not list(tmp_path.iterdir())


def test_the_rows_walk_every_pair_and_the_manual_has_the_same_table():
    assert all(
        any({*pair} <= row for _, row in ROWS) for pair in itertools.combinations(OPTIONS, 2)
    )
    page = (Path(__file__).parents[2] / "docs" / "options.md").read_text()
    for option in OPTIONS:
        cells = re.search(rf"^\| `{option}` \|(.*)\|$", page, re.MULTILINE)[1].split("|")
        for way, cell in zip(WAYS, cells, strict=True):
            is_walked = any(way == other and option in row for other, row in ROWS)
            expected = "yes" if is_walked else "no" if (option, way) in REFUSED else "-"
            assert cell.split()[0].strip(":,") == expected, (option, way)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit, None], ids=["grad", "jit", "late"])
def test_a_gradient_keeps_within_the_budget(transform):
    calls = []

    @jax.custom_jvp
    def counted(value):
        jax.debug.callback(lambda _: calls.append(1), value)
        return value

    @counted.defjvp
    def _(primals, tangents):
        jax.debug.callback(lambda _: calls.append(3), primals[0])
        return primals[0], tangents[0]

    def log_z(tilt):
        options = {"args": (tilt,), "max_evaluations": 2000, "num_draws": 8, "progress": False}
        result = rj.sample(0, lambda x, tilt: counted(tilt * x - x**2 / 2), 0.0, **options)
        return result.log_evidence().value, result.num_evaluations

    gradient = (
        transform(jax.grad(log_z, has_aux=True))
        if transform
        else jax.grad(jax.jit(log_z), has_aux=True)
    )
    slope, count = gradient(1.5)
    jax.effects_barrier()
    assert sum(calls) == count and 1900 < count <= 2000
    assert abs(slope - 1.5) < LIMIT / 1000**0.5


def test_a_bad_data_set_in_a_batch_with_a_budget_warns_alone():
    def fit(centre):
        options = {"args": (centre,), "max_evaluations": 4000, "num_draws": 8}
        return rj.sample(0, lambda x, centre: -((x - centre) ** 2) / 2, 0.0, **options)

    batch = jax.vmap(fit)(np.array([2.0, np.nan]))
    assert [sentence[:36] for sentence in batch.warnings] == [
        "Fit 1: The log density is not finite"
    ]
    value, error = batch.log_evidence()
    assert abs(value[0] - np.log(2 * np.pi) / 2) < LIMIT * error[0]


def test_a_pymc_model_runs_under_jit():
    result = jax.jit(lambda key: pymc_fit((), key, READING, max_evaluations=CAP))
    with jax.enable_x64(True):
        value, error = result(jax.random.key(0)).log_evidence()
    assert abs(value - LOG_Z) < LIMIT * error


@pytest.mark.parametrize("is_resumed", [False, True])
def test_a_noisy_black_boxs_aux_belongs_to_the_kept_density(is_resumed, tmp_path):
    rng, seen = np.random.default_rng(0), {}

    def noisy(x):
        """The noise of a point is fixed only if the checkpoint must know the density again."""
        fresh = 0.3 * rng.normal(size=len(x))
        noise = np.array([seen.setdefault(*pair) for pair in zip(x, fresh, strict=True)])
        return -(x**2) / 2 + (noise := noise if is_resumed else fresh), noise

    options = {"has_aux": True, "effort": 0.1, "num_chains": 32, "progress": False}
    options["checkpoint"] = tmp_path if is_resumed else None
    for count in [16, 64][not is_resumed :]:
        result = rj.sample(0, rj.black_box(noisy, vectorized=True), 0.0, num_draws=count, **options)
    np.testing.assert_allclose(result.logdensity + result.draws**2 / 2, result.aux, atol=1e-5)
    assert result.aux.std() > 0.2
