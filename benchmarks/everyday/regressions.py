"""Regressions, smoothers and differential equations of posteriordb, as their authors wrote them."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.experimental.ode import odeint
from numpyro import factor, sample
from numpyro.distributions import constraints

from benchmarks.everyday.hierarchies import Data, observe_captures

_SOLVER = {"rtol": 1e-6, "atol": 1e-6, "mxstep": 1000}


def flat(name: str, *shape: int, support: constraints.Constraint = constraints.real) -> jax.Array:
    """Stan's prior for a parameter that is given none."""
    return sample(name, dist.ImproperUniform(support, (), shape))


def _least_squares(columns: list, y: jax.Array) -> None:
    mean = jnp.column_stack([jnp.ones(len(y)), *columns]) @ flat("beta", len(columns) + 1)
    sample("y", dist.Normal(mean, flat("sigma", support=constraints.positive)), obs=y)


def party(data: Data) -> None:
    ages = [data["age_discrete"] == group for group in (2, 3, 4)]
    rest = [data[name] for name in ("educ1", "gender", "income")]
    _least_squares([data["real_ideo"], data["race_adj"], *ages, *rest], data["partyid7"])


def earnings(data: Data) -> None:
    height, male = data["height"], data["male"]
    _least_squares([height, male, height * male], jnp.log(data["earn"]))


def linear(data: Data) -> None:
    beta = sample("beta", dist.Normal(0, 10).expand([data["D"]]))
    sample("y", dist.Normal(data["X"] @ beta, sample("sigma", dist.HalfNormal(10))), obs=data["y"])


def wells(data: Data) -> None:
    distance, arsenic = data["dist"] / 100, data["arsenic"]
    predictors = jnp.column_stack([distance, arsenic, distance * arsenic])
    logits = flat("alpha") + predictors @ flat("beta", 3)
    sample("switched", dist.Bernoulli(logits=logits), obs=data["switched"])


def dugongs(data: Data) -> None:
    alpha, beta = (sample(name, dist.Normal(0, 1000)) for name in ("alpha", "beta"))
    decay, precision = sample("lambda", dist.Uniform(0.5, 1)), sample("tau", dist.Gamma(1e-4, 1e-4))
    sample("Y", dist.Normal(alpha - beta * decay ** data["x"], precision**-0.5), obs=data["Y"])


def bones(data: Data) -> None:
    age = sample("theta", dist.Normal(0, 36).expand([data["nChild"]]))
    grade, items = data["grade"], np.arange(data["nInd"])[None]

    def beyond(level: jax.Array) -> jax.Array:
        cut = jnp.asarray(data["gamma"])[items, jnp.clip(level - 1, 0, 3)]
        chance = jax.nn.sigmoid(data["delta"][None] * (age[:, None] - cut))
        return jnp.where(level < 1, 1, jnp.where(level >= data["ncat"][None], 0, chance))

    factor("grade", jnp.log(jnp.where(grade > 0, beyond(grade - 1) - beyond(grade), 1)).sum())


def captures(data: Data) -> None:
    observe_captures(data["y"].sum(1), dist.Binomial(data["T"], sample("p", dist.Uniform(0, 1))))


def splines(data: Data) -> None:
    def smooth(part: str, intercept: dist.Distribution) -> jax.Array:
        fixed, basis = data[f"Xs{part}"], data[f"Zs{part}_1_1"]
        scale = sample(f"sds{part}_1_1", dist.FoldedDistribution(dist.StudentT(3, 0, 36)))
        z = sample(f"zs{part}_1_1", dist.Normal(0, 1).expand([basis.shape[1]]))
        trend = sample(f"Intercept{part}", intercept) + fixed @ flat(f"bs{part}", fixed.shape[1])
        return trend + basis @ (scale * z)

    mean = smooth("", dist.StudentT(3, -13, 36))
    sample(
        "Y", dist.Normal(mean, jnp.exp(smooth("_sigma", dist.StudentT(3, 0, 10)))), obs=data["Y"]
    )


def gaussian_process(data: Data) -> None:
    length, height = sample("rho", dist.Gamma(25, 4)), sample("alpha", dist.HalfNormal(2))
    lags = (data["x"][:, None] - data["x"][None]) / length
    noise = sample("sigma", dist.HalfNormal(1)) * jnp.eye(data["N"])
    covariance = height**2 * jnp.exp(-(lags**2) / 2) + noise
    sample("y", dist.MultivariateNormal(jnp.zeros(data["N"]), covariance), obs=data["y"])


def one_compartment(data: Data) -> None:
    *rates, noise = (sample(name, dist.HalfCauchy(1)) for name in ("k_a", "K_m", "V_m", "sigma"))

    def change(level: jax.Array, time: jax.Array, *rates: jax.Array) -> jax.Array:
        uptake, half, most = rates
        absorbed = data["D"] * uptake * jnp.exp(-uptake * time)
        return (absorbed - most * level / (half + level)) / data["V"]

    levels = odeint(change, 0.0, jnp.append(data["t0"], data["times"]), *rates, **_SOLVER)
    sample("C_hat", dist.LogNormal(jnp.log(levels[1:]), noise), obs=data["C_hat"])


def cholera(data: Data) -> None:
    scales = {"beta": 2.5, "gamma": 1, "xi": 25, "delta": 1}
    rates = [sample(name, dist.HalfCauchy(scale)) for name, scale in scales.items()]

    def change(state: jax.Array, _: jax.Array, *rates: jax.Array) -> jax.Array:
        (healthy, ill, _, bacteria), (contact, recovery, shedding, decay) = state, rates
        cases, cured = contact * healthy * bacteria / (bacteria + 1e6), recovery * ill
        return jnp.stack([-cases, cases - cured, cured, shedding * ill - decay * bacteria])

    path = odeint(change, 1.0 * data["y0"], jnp.append(0.0, data["t"]), *rates, **_SOLVER)
    sample("stoi_hat", dist.Poisson(-jnp.diff(path[:, 0])), obs=data["stoi_hat"])
    sample("B_hat", dist.LogNormal(jnp.log(path[1:, 3]), 0.15), obs=data["B_hat"])
