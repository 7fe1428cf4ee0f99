"""A chain over any time, by squaring. Nothing is subtracted, so rare moves keep their digits."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbridge.lattice.chain import Chain, unstalled
from jaxbridge.models.diffusion import Scalar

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


def matrices_over(chains: Chain, duration: Scalar, digits: int) -> Matrices:
    """Those of one time, by Horner's rule; zero if the count of its steps has too many digits."""
    change, steps = jax.vmap(Chain.change)(chains), (duration / chains.step)[:, None, None]
    whole, size = jnp.floor(lax.stop_gradient(steps)).clip(0), change.shape[1]
    # A step has five bands, so it is applied row by row, with no product of matrices.
    masks = np.array([np.eye(size, k=shift) for shift in range(-2, 3)])
    bands = jnp.einsum("lij,bij->bli", change, masks)[..., None]

    def turn(power: Matrices, place: Any) -> tuple[Matrices, None]:
        def doubled() -> Matrices:
            padded = jnp.pad(power, ((0, 0), (2, 2), (0, 0)))
            moved = sum(band * padded[:, at : at + size] for at, band in enumerate(bands))
            return power @ (power + jnp.floor(whole / place) % 2 * moved)

        return lax.cond(place <= whole.max(), doubled, lambda: power), None

    first = jnp.broadcast_to(jnp.eye(size), change.shape)
    places = 2.0 ** np.arange(digits)
    power = lax.scan(jax.checkpoint(turn, prevent_cse=False), first, places, reverse=True)[0]
    power = (power + (steps - whole) * (power @ change)) * unstalled(chains, duration[None])[
        ..., None
    ]
    return jnp.where(whole < 2.0**digits, power, 0)
