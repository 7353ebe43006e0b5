"""The models of the held-out tasks, with Flax's default initial values."""

import jax
import jax.numpy as jnp
from flax import linen as nn

from testbed.tasks.models import MLP


def rotated(x: jax.Array) -> jax.Array:
    """Rotary positions, for an array of (batch, position, head, width)."""
    first, second = jnp.split(x, 2, axis=-1)
    frequencies = 10_000 ** -jnp.linspace(0, 1, first.shape[-1], endpoint=False)
    angles = jnp.arange(x.shape[1])[:, None, None] * frequencies
    cos, sin = jnp.cos(angles), jnp.sin(angles)
    return jnp.concatenate([first * cos - second * sin, first * sin + second * cos], -1)


class LlamaBlock(nn.Module):
    heads: int = 4

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        def project(y: jax.Array, width: int) -> jax.Array:
            return nn.Dense(width, use_bias=False)(y)

        width, y = x.shape[-1], nn.RMSNorm()(x)
        query, key, value = (
            project(y, width).reshape(*x.shape[:2], self.heads, -1) for _ in range(3)
        )
        attended = jax.nn.dot_product_attention(
            rotated(query), rotated(key), value, is_causal=True
        )
        x += project(attended.reshape(x.shape), width)
        y = nn.RMSNorm()(x)
        gate, up = (project(y, 4 * width) for _ in range(2))
        return x + project(nn.silu(gate) * up, width)


class Llama(nn.Module):
    """1.1 million weights, for text as bytes."""

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        x = nn.Embed(256, 128)(tokens)
        for _ in range(4):
            x = LlamaBlock()(x)
        return nn.Dense(256, use_bias=False)(nn.RMSNorm()(x))


class GraphNetwork(nn.Module):
    """Each node of a tree hears from its parent, its children and its neighbours."""

    kinds: int
    width: int = 48

    @nn.compact
    def __call__(self, nodes: jax.Array) -> jax.Array:
        """A node has its kind, and the indices of its parent and its elder sibling."""
        kinds, *targets = jnp.moveaxis(nodes, -1, 0)
        edges = [jax.nn.one_hot(x, nodes.shape[1]) for x in targets]
        x = nn.Embed(self.kinds + 1, self.width)(kinds)
        for _ in range(3):
            y = nn.LayerNorm()(x)
            messages = [way @ y for edge in edges for way in (edge, edge.mT)]
            x += MLP((2 * self.width, self.width))(jnp.concatenate([y, *messages], -1))
        return nn.Dense(self.kinds)(nn.LayerNorm()(x))


class UNet(nn.Module):
    """Three scales, with a skip connection at the two finer ones."""

    @nn.compact
    def __call__(self, image: jax.Array) -> jax.Array:
        def block(x: jax.Array, channels: int, stride: int = 1) -> jax.Array:
            return nn.silu(nn.GroupNorm(4)(nn.Conv(channels, (3, 3), stride)(x)))

        fine = block(image, 16)
        middle = block(fine, 32, stride=2)
        x = block(block(middle, 48, stride=2), 48)
        for skipped in (middle, fine):
            enlarged = x.repeat(2, axis=1).repeat(2, axis=2)
            x = block(jnp.concatenate([enlarged, skipped], -1), skipped.shape[-1])
        return image + nn.Conv(image.shape[-1], (1, 1))(x)


class Flow(nn.Module):
    """RealNVP (Dinh, Sohl-Dickstein and Bengio): the log-density of each point."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        log_density = 0.0
        for layer in range(6):
            kept, changed = x[:, ::2], x[:, 1::2]
            hidden = nn.gelu(MLP((64, 64), nn.gelu)(kept))
            last = nn.Dense(x.shape[1], kernel_init=nn.initializers.zeros)
            shift, log_scale = jnp.split(last(hidden), 2, axis=-1)
            log_scale = 2 * jnp.tanh(log_scale / 2)
            changed = (changed - shift) * jnp.exp(log_scale)
            log_density += log_scale.sum(-1)
            # The next layer keeps other values.
            x = jnp.roll(jnp.concatenate([kept, changed], -1), layer + 1, axis=-1)
        return log_density + jax.scipy.stats.norm.logpdf(x).sum(-1)
