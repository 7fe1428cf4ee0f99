"""The type of an array that is in NumPy outside jit, and traced under it."""

from typing import TYPE_CHECKING

import jax
import numpy as np

if TYPE_CHECKING:  # they have the same methods, and a union would need a cast at every use
    AnyArray = jax.Array
else:
    AnyArray = jax.Array | np.ndarray
