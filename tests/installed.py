"""Run by `make test-wheel`, in an environment that holds only the wheel."""

import importlib.metadata
import importlib.resources
import sys

import jax
import jax.numpy as jnp
import optax

import adanorm_optax

assert adanorm_optax.__file__.startswith(sys.prefix)
assert (importlib.resources.files(adanorm_optax) / "py.typed").is_file()
assert adanorm_optax.__version__ == importlib.metadata.version("adanorm-optax")

optimizer = optax.chain(adanorm_optax.zero_nonfinite(), adanorm_optax.adagrad_norm())
gradient = jnp.array([3.0, 4.0])
updates, state = optimizer.update(gradient, optimizer.init(gradient))
assert jnp.allclose(updates, -gradient / 5)
assert jnp.isclose(adanorm_optax.metrics(state)["b"], 5)

optimizer = adanorm_optax.auto_adagrad_norm(optax.cosine_decay_schedule(1.0, 500))
optimum = jnp.array([3.0, -1.0])


@jax.jit
def step(weights, state):
    updates, state = optimizer.update(weights - optimum, state, weights)
    return optax.apply_updates(weights, updates), state


weights = jnp.ones(2)
state = optimizer.init(weights)
for _ in range(500):
    weights, state = step(weights, state)
assert jnp.allclose(weights, optimum, atol=1e-2), weights
print("The installed package works.")
