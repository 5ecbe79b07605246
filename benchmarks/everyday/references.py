"""Make the answers that posteriordb lacks, from long NUTS runs of the best parametrisations.

A run is kept only if it has no divergence and an effective size of 2,000 or more. The answers are
saved in this package, so this command is needed only to check them.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_uniform, init_to_value

from benchmarks import workers
from benchmarks.everyday import smoothed
from benchmarks.everyday.posteriors import MODELS, columns, data_of
from benchmarks.posteriors import data_path
from benchmarks.workers import Row

LEVELS = 0.05, 0.5, 0.95
LEAST_SIZE = 2000
FOLDER = Path(__file__).parent / "answers"

Sites = dict[str, Any]


class Answer(NamedTuple):
    quantiles: dict[str, list[float]]
    """At `LEVELS`, for each quantity."""
    size: float
    """The smallest effective size of the draws behind them."""

    @property
    def limit(self) -> float:
        """The largest CDF error of a right run."""
        return 0.02 + 1.5 / self.size**0.5

    def cdf_errors(self, sites: Sites) -> dict[str, float]:
        draws = columns(sites)
        return {
            name: max(abs((draws[name] < q).mean() - p) for q, p in zip(row, LEVELS, strict=True))
            for name, row in self.quantiles.items()
        }


def answer(name: str) -> Answer:
    if (own := FOLDER / f"{name}.json").exists():
        return Answer(**json.loads(own.read_text()))
    stored = json.loads(data_path(f"posteriordb/answers/{name}.json").read_text())
    places = [stored["levels"].index(level) for level in LEVELS]
    quantiles = {key: [row[i] for i in places] for key, row in stored["quantiles"].items()}
    return Answer(quantiles, stored["draws"])


class Recipe(NamedTuple):
    """How NUTS does best on one posterior."""

    model: Callable[..., None] | None = None
    """The same posterior in other coordinates, with the author's as deterministic sites."""
    is_dense: bool = False
    start: Sites | None = None
    mirror: Callable[[Sites], Sites] | None = None
    """An exact symmetry, which NUTS does not cross."""
    num_draws: int = 5000


def _swapped_normals(sites: Sites) -> Sites:
    return {"theta": 1 - sites["theta"], "mu": sites["mu"][..., ::-1]}


def _swapped_topics(sites: Sites) -> Sites:
    return {"theta": sites["theta"][..., ::-1], "phi": sites["phi"][..., ::-1, :]}


def _noncentred(name: str, *sites: str) -> Callable[..., None]:
    config = {site: numpyro.infer.reparam.LocScaleReparam(0) for site in sites}
    return numpyro.handlers.reparam(MODELS[name], config)


_NONCENTRED = {
    "radon_mn-radon_variable_intercept_centered": ["alpha"],
    "radon_mn-radon_variable_intercept_slope_centered": ["alpha", "beta"],
    "radon_mn-radon_hierarchical_intercept_centered": ["alpha"],
    "surgical_data-surgical_model": ["b"],
}
# Each way of pairing two of the three documents is a mode. The other two are 100 nats lighter.
_HEAVIEST_TOPICS = {
    "theta": np.array([[0.99, 0.01], [0.99, 0.01], [0.01, 0.99]]),
    "phi": np.array([[0.45, 0.54, 0.01], [0.01, 0.01, 0.98]]),
}
RECIPES = {name: Recipe(_noncentred(name, *sites)) for name, sites in _NONCENTRED.items()} | {
    "radon_all-radon_variable_intercept_centered": Recipe(num_draws=2500),
    "radon_all-radon_variable_intercept_slope_noncentered": Recipe(
        smoothed.radon_slopes, num_draws=12000
    ),
    "GLMM_Poisson_data-GLMM_Poisson_model": Recipe(smoothed.poisson_trend),
    "election88-election88_full": Recipe(smoothed.election, num_draws=2500),
    "mcycle_splines-accel_splines": Recipe(smoothed.splines, num_draws=2500),
    "Mh_data-Mh_model": Recipe(num_draws=20000),
    "dugongs_data-dugongs_model": Recipe(is_dense=True),
    "sir-sir": Recipe(
        None, True, {"beta": 1.0, "gamma": 0.2, "xi": 10.0, "delta": 0.4}, None, 1500
    ),
    "hmm_gaussian_simulated-hmm_gaussian": Recipe(
        start={"mu": np.array([9.0, 19.0, 29.0]), "sigma": np.full(3, 2.0)}, num_draws=2500
    ),
    "normal_2-normal_mixture": Recipe(mirror=_swapped_normals),
    "three_docs1200-ldaK2": Recipe(start=_HEAVIEST_TOPICS, mirror=_swapped_topics),
}


def measure(name: str) -> Row:
    numpyro.enable_validation(False)  # or an overflow at the first random start is an error
    recipe, data = RECIPES.get(name, Recipe()), data_of(name)
    model = recipe.model or MODELS[name]
    plain = handlers.substitute(handlers.seed(MODELS[name], 0), substitute_fn=init_to_uniform)
    trace = handlers.trace(plain).get_trace(data)
    latent = [k for k, x in trace.items() if x["type"] == "sample" and not x["is_observed"]]
    latent = [k for k in latent if not isinstance(trace[k]["fn"], dist.Unit)]
    for acceptance in 0.9, 0.99, 0.999:
        start = init_to_value(values=jax.tree.map(jnp.asarray, recipe.start or {}))
        options = {"target_accept_prob": acceptance, "dense_mass": recipe.is_dense}
        kernel = NUTS(model, init_strategy=start, **options)
        sizes = {"num_warmup": 1000, "num_samples": recipe.num_draws, "num_chains": 4}
        chains = MCMC(kernel, **sizes, chain_method="sequential", progress_bar=False)
        chains.run(jax.random.key(0), data)
        if not (divergences := int(chains.get_extra_fields()["diverging"].sum())):
            break
    sites = {key: np.asarray(chains.get_samples(True)[key]) for key in latent}
    varied = [key for key, draws in columns(sites).items() if np.ptp(draws) > 0]
    # Ranks have the effective size of a CDF. Each chain is taken alone if there are mirror images.
    pooled = columns(sites)
    ranks = np.stack([pooled[key].ravel().argsort().argsort() for key in varied], -1)
    ranks = ranks.reshape(4, -1, len(varied)).astype(float)
    groups = ranks[:, None] if recipe.mirror else ranks[None]
    size = float(sum(map(effective_sample_size, groups)).min())
    if recipe.mirror:
        pooled = columns(jax.tree.map(lambda *x: np.concatenate(x), sites, recipe.mirror(sites)))
    if not divergences and size >= LEAST_SIZE:
        rows = {
            key: [float(f"{q:.6g}") for q in np.quantile(pooled[key], LEVELS)] for key in varied
        }
        FOLDER.mkdir(exist_ok=True)
        (FOLDER / f"{name}.json").write_text(json.dumps({"size": round(size), "quantiles": rows}))
    return {"size": size, "divergences": divergences, "acceptance": acceptance}


def main(argv: list[str] | None = None) -> None:
    parser = workers.parser_for("everyday.references", __doc__)
    parser.add_argument("--posteriors", nargs="+", choices=MODELS, default=list(MODELS))
    options = parser.parse_args(argv)
    given = {path.stem for path in data_path("posteriordb/answers").glob("*.json")}
    tasks = [{"name": x, "precision": "float64"} for x in options.posteriors if x not in given]
    for row in workers.run_tasks("benchmarks.everyday.references", tasks, options):
        print(row)


if __name__ == "__main__":
    main()
