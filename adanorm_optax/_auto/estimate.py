"""The step rule as it is saved, in the six fields of the first release."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from adanorm_optax._auto.step_rule import StepRule


class Estimate(NamedTuple):
    """A checkpoint format, so its names stay although four meanings differ.

    | Field         | Format 1            | Format 2                             |
    |---------------|---------------------|--------------------------------------|
    | distance      | the distance        | negated if upgraded from format 1    |
    | progress      | a mean              | a sum                                |
    | coherence     | the coherence       | the same, less 2 if origins are kept |
    | moment_weight | a count, at least 0 | minus the damping                    |
    | path_weight   | the means' weight   | the latest rate                      |

    In format 1, each leaf's `mean_gradient` is a mean. Its `scale` is in units, and
    stays so after the upgrade.
    """

    unit: jax.Array
    distance: jax.Array
    progress: jax.Array
    coherence: jax.Array
    moment_weight: jax.Array
    path_weight: jax.Array

    @classmethod
    def save(
        cls, rule: StepRule, has_origins: bool, is_upgraded: jax.typing.ArrayLike
    ) -> Self:
        return cls(
            *rule._replace(
                distance=jnp.where(is_upgraded, -rule.distance, rule.distance),
                coherence=rule.coherence - 2 * has_origins,
                damping=-rule.damping,
            )
        )

    def load(self) -> StepRule:
        return StepRule(
            self.unit,
            jnp.abs(self.distance),
            self.progress,
            jnp.where(self.has_origins(), self.coherence + 2, self.coherence),
            jnp.where(self._is_format_1(), 1, -self.moment_weight),
            jnp.where(self._is_format_1(), -1, self.path_weight),
        )

    def has_origins(self) -> jax.Array:
        """Whether each `displacement` holds where its weights started instead."""
        return self.coherence < 0

    def to_sums(self) -> jax.Array:
        """The factor that makes sums of `progress` and `mean_gradient`."""
        return jnp.where(self._is_format_1(), self.path_weight, 1)

    def scales_are_in_units(self) -> jax.Array:
        """Whether `init` made format 1. Such a state keeps its first unit."""
        return self._is_format_1() | (self.distance < 0)

    def _is_format_1(self) -> jax.Array:
        return self.moment_weight >= 0
