"""A chain over any time, by squaring. Nothing is subtracted, so rare moves keep their digits."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbridge.lattice.chain import Chain

Matrices = Float[Array, "levels nodes nodes"]
Laws = Float[Array, "levels rows nodes"]
Durations = Float[Array, "#levels #rows"]


class Powers(NamedTuple):
    """The matrices of 1, 2, 4, … steps, for the chains of all levels."""

    step: Float[Array, " levels"]
    change: Matrices
    squares: Float[Array, "digits levels nodes nodes"]

    @classmethod
    def of(cls, chains: Chain, longest: Array, digits: int) -> Self:
        """Only those that the `longest` time needs are worked out."""
        change, steps = (
            jax.vmap(Chain.change)(chains),
            lax.stop_gradient(longest / chains.step).max(),
        )

        def turn(power: Matrices, place: Any) -> tuple[Matrices, Matrices]:
            # A skipped turn hands its matrix on as it is, which is never used.
            return lax.cond(2 * place <= steps, lambda: power @ power, lambda: power), power

        first = change + np.eye(change.shape[1])[None]
        return cls(chains.step, change, lax.scan(turn, first, 2.0 ** np.arange(digits))[1])

    def advanced(self, laws: Laws, durations: Durations, often: bool = False) -> Laws:
        """Each row's law after its own time; zero if the count of its steps has too many digits.

        If it is called `often`, a skipped matrix is not even fetched, but a gradient is dear.
        """
        steps = durations / self.step[:, None]
        whole = jnp.floor(lax.stop_gradient(steps)).clip(
            0
        )  # a time of zero may be rounded below it

        def turn(laws: Laws, digit: tuple[Any, Any]) -> tuple[Laws, None]:
            uses = (jnp.floor(whole / digit[0]) % 2 == 1)[..., None]

            def moved() -> Laws:
                return jnp.where(uses, laws @ (self.squares[digit[1]] if often else digit[1]), laws)

            return lax.cond(uses.any(), moved, lambda: laws), None

        laws += (steps - whole)[..., None] * (laws @ self.change)
        places = np.arange(len(self.squares))
        laws = lax.scan(turn, laws, (2.0**places, places if often else self.squares))[0]
        return jnp.where((whole < 2.0 ** len(self.squares))[..., None], laws, 0)

    def over(self, duration: Array) -> Matrices:
        identity = jnp.broadcast_to(jnp.eye(self.change.shape[1]), self.change.shape)
        return self.advanced(identity, jnp.reshape(duration, (-1, 1)))
