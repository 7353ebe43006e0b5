"""The bare optimizer, with no schedule, in three libraries' fitting loops."""

from collections.abc import Callable, Iterator
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
from dynamax.hidden_markov_model import GaussianHMM
from numpyro import distributions, infer
from sklearn.datasets import load_breast_cancer, load_iris

from testbed import optimizers

ADAM_RATES = 3e-3, 1e-2, 3e-2, 1e-1


def numpyro_svi(optimizer: Any) -> jax.Array:
    """The negative ELBO of a logistic regression with a full-covariance guide."""
    features, labels = load_breast_cancer(return_X_y=True)
    features = (features - features.mean(0)) / features.std(0)

    def model() -> None:
        weights = numpyro.sample("weights", distributions.Normal().expand([30]))
        likelihood = distributions.Bernoulli(logits=features @ weights)
        numpyro.sample("labels", likelihood, obs=labels)

    guide = infer.autoguide.AutoMultivariateNormal(model)
    svi = infer.SVI(model, guide, optimizer, infer.Trace_ELBO())
    return svi.run(jax.random.key(0), 2000, progress_bar=False).losses[-200:].mean()


def with_own_params(tx: optax.GradientTransformation) -> optax.GradientTransformation:
    """The recipe of docs/migrating.md, for a loop that passes no `params`."""

    def init(params: optax.Params) -> dict[str, Any]:
        return {"params": jax.tree.map(jnp.copy, params), "inner": tx.init(params)}

    def update(gradients: Any, state: Any, params: Any = None) -> Any:
        updates, inner = tx.update(gradients, state["inner"], state["params"])
        moved = optax.apply_updates(state["params"], updates)
        return updates, {"params": moved, "inner": inner}

    return optax.GradientTransformation(init, update)


def dynamax_fit_sgd(optimizer: Any) -> jax.Array:
    """The perplexity of a hidden Markov model. This loop passes no `params`."""
    emissions, model = jnp.asarray(load_iris().data), GaussianHMM(3, 4)
    params, properties = model.initialize(
        jax.random.key(0), method="kmeans", emissions=emissions
    )
    params, _ = model.fit_sgd(
        params,
        properties,
        emissions,
        optimizer=with_own_params(optimizer),
        num_epochs=2000,
    )
    return jnp.exp(-model.marginal_log_prob(params, emissions) / emissions.size)


def diffrax_ode(optimizer: Any) -> jax.Array:
    """The error of an Equinox network that drives an ODE along a noisy spiral."""
    times = jnp.linspace(0, 3, 16)
    spiral = jnp.exp(-times / 4) * jnp.stack([jnp.cos(2 * times), jnp.sin(2 * times)])
    noise = 0.1 * jax.random.normal(jax.random.key(1), (600, 16, 2))
    model = eqx.nn.MLP(2, 2, 32, 2, jax.nn.tanh, key=jax.random.key(0))
    params, static = eqx.partition(model, eqx.is_inexact_array)

    def loss(params: Any, observed: jax.Array) -> jax.Array:
        term = diffrax.ODETerm(lambda _, y, __: eqx.combine(params, static)(y))
        options = {"saveat": diffrax.SaveAt(ts=times), "max_steps": 16}
        path = diffrax.diffeqsolve(
            term, diffrax.Heun(), 0, 3, 0.2, spiral[:, 0], **options
        )
        return jnp.mean((path.ys - observed) ** 2)

    def step(carry: Any, noise: jax.Array) -> Any:
        params, state = carry
        value, gradients = jax.value_and_grad(loss)(params, spiral.T + noise)
        updates, state = optimizer.update(gradients, state, params)
        return (eqx.apply_updates(params, updates), state), value

    return jax.lax.scan(step, (params, optimizer.init(params)), noise)[1][-100:].mean()


def compare(program: Callable) -> list[str]:
    adam = np.nanmin([program(optax.adam(rate)) for rate in ADAM_RATES])
    ours = (program(optimizers.build(name)) for name in ("auto", "whiten"))
    return [program.__name__, *(f"{loss / adam:.3f}" for loss in ours)]


def rows() -> Iterator[list[str]]:
    return map(compare, (numpyro_svi, dynamax_fit_sgd, diffrax_ode))
