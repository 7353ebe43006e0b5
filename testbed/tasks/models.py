"""Small models, with Flax's default initial values unless said otherwise."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from flax import linen as nn


class MLP(nn.Module):
    widths: tuple[int, ...]
    activation: Callable = nn.relu
    kernel_init: Callable = nn.initializers.lecun_normal()

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for width in self.widths[:-1]:
            x = self.activation(nn.Dense(width, kernel_init=self.kernel_init)(x))
        return nn.Dense(self.widths[-1])(x)


class ConvNet(nn.Module):
    @nn.compact
    def __call__(self, pixels: jax.Array) -> jax.Array:
        x = pixels.reshape(-1, 28, 28, 1)
        for channels in (8, 16):
            x = nn.relu(nn.Conv(channels, (3, 3), strides=2)(x))
        return MLP((64, 10))(x.reshape(len(x), -1))


class Transformer(nn.Module):
    symbols: int
    width: int = 64
    layers: int = 2

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        positions = jnp.arange(tokens.shape[1])
        x = nn.Embed(self.symbols, self.width)(tokens)
        x += nn.Embed(len(positions), self.width)(positions)
        causal = nn.make_causal_mask(tokens)
        for _ in range(self.layers):
            x += nn.MultiHeadAttention(2)(nn.LayerNorm()(x), mask=causal)
            x += MLP((4 * self.width, self.width))(nn.LayerNorm()(x))
        return nn.Dense(self.symbols)(nn.LayerNorm()(x))


class Recurrent(nn.Module):
    symbols: int

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        states = nn.RNN(nn.GRUCell(64))(nn.Embed(self.symbols, 32)(tokens))
        return nn.Dense(self.symbols)(states)


class BagOfWords(nn.Module):
    words: int
    classes: int
    width: int = 32

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        return nn.Dense(self.classes)(nn.Embed(self.words, self.width)(tokens).mean(1))


class Window(nn.Module):
    """Predicts each symbol from the four before it."""

    symbols: int

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        x = nn.Embed(self.symbols, 16)(tokens)
        padded = jnp.pad(x, [(0, 0), (3, 0), (0, 0)])
        windows = [padded[:, start : start + x.shape[1]] for start in range(4)]
        return MLP((64, 64, self.symbols))(jnp.concatenate(windows, -1))


class Residual(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array, _: None) -> tuple[jax.Array, None]:
        return x + MLP((128, x.shape[-1]), nn.gelu)(nn.LayerNorm()(x)), None


class Stacked(nn.Module):
    """Four residual blocks, whose weights are stacked along a first axis."""

    @nn.compact
    def __call__(self, pixels: jax.Array) -> jax.Array:
        blocks = nn.scan(
            Residual, variable_axes={"params": 0}, split_rngs={"params": True}, length=4
        )
        x, _ = blocks()(nn.Dense(48)(pixels), None)
        return nn.Dense(10)(nn.LayerNorm()(x))


class BatchNormalised(nn.Module):
    """Twenty layers without shortcuts, normalised by each batch's own statistics."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for layer in range(20):
            x = jax.nn.standardize(nn.Dense(64, use_bias=False)(x), axis=0)
            scale = self.param(f"scale_{layer}", nn.initializers.ones, (64,))
            bias = self.param(f"bias_{layer}", nn.initializers.zeros, (64,))
            x = nn.relu(scale * x + bias)
        return nn.Dense(10)(x)


class WideBlock(nn.Module):
    """Predicts a byte from the eight before it, with one block of width 2,048."""

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        small = nn.initializers.normal(0.02)
        x = nn.Embed(256, 256, embedding_init=small)(tokens).reshape(len(tokens), -1)
        hidden = nn.gelu(nn.Dense(2048, kernel_init=small)(nn.LayerNorm()(x)))
        x += nn.Dense(2048, kernel_init=small)(hidden)
        return nn.Dense(256, kernel_init=small)(nn.LayerNorm()(x))


class NextCharacter(nn.Module):
    symbols: int

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        x = nn.Embed(self.symbols, 8)(tokens)
        return MLP((48, self.symbols))(x.reshape(len(x), -1))


class NormalisedBlock(nn.Module):
    """One gated residual block between RMS norms, which hide the size of its output."""

    classes: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        x = nn.Dense(16)(x)
        normalised = nn.RMSNorm()(x)
        x += nn.Dense(16)(nn.silu(nn.Dense(32)(normalised)) * nn.Dense(32)(normalised))
        self.sow("intermediates", "stream", x)
        return nn.Dense(self.classes)(nn.RMSNorm()(x))


class TwoTowers(nn.Module):
    """The cosine of each pair of embeddings, over a learnt temperature."""

    @nn.compact
    def __call__(self, upper: jax.Array, lower: jax.Array) -> jax.Array:
        a, b = (MLP((128, 32), nn.gelu)(x) for x in (upper, lower))
        a, b = (x * jax.lax.rsqrt((x**2).sum(-1, keepdims=True) + 1e-6) for x in (a, b))
        return jnp.exp(self.param("sharpness", lambda _: jnp.log(10.0))) * a @ b.T
