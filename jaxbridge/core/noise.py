"""Counter-based noise that the compiler can fuse and vectorise.

The bits are those of JAX's default generator, Threefry-2x32 with 20 rounds and a 64-bit key. JAX
compiles it as a loop on CPU, which is several times slower than the straight-line form here. All
lanes share one key and differ in the counter, so their streams cannot overlap.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray, UInt32
from numpy.polynomial import Chebyshev, Polynomial

from jaxbridge.core.modules import Plain
from jaxbridge.core.platforms import on_cpu

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = 0x1BD11BDA
# The second counter word is split into ranges, one for each kind of draw.
_UNIFORM_RANGE = 1 << 31
_KEY_COUNTER = (1 << 32) - 1
_BITS_OF_ROOT_HALF = 0x3F3504F3  # in float32
_APPROXIMATED = {
    "logarithm": (lambda excess: -2 * np.log1p(excess) / excess, (0.5**0.5 - 1, 2**0.5 - 1)),
    "sine": (lambda square: np.sin(square**0.5) / square**0.5, (0, math.pi**2 / 4)),
    "cosine": (lambda square: np.cos(square**0.5), (0, math.pi**2 / 4)),
}

Words = tuple[UInt32[Array, "..."], UInt32[Array, "..."]]


def standard_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """A Threefry key derived from a JAX key of any kind."""
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")


class Seeds:
    """Keys made on the host, each from the user's key and its own place in a tree of uses."""

    def __init__(self, entropy: list[int], path: tuple[int, ...] = ()) -> None:
        self._entropy, self._path, self._uses = entropy, path, 0

    @classmethod
    def of(cls, key: PRNGKeyArray) -> "Seeds":
        return cls(np.asarray(jax.random.key_data(key)).tolist())

    def part(self, number: int) -> "Seeds":
        return Seeds(self._entropy, (*self._path, number))

    def fresh(self) -> "Seeds":
        """The next of the parts."""
        self._uses += 1
        return self.part(self._uses)

    def words(self, number: int) -> UInt32[np.ndarray, "2"]:
        """What `key_from` takes."""
        sequence = np.random.SeedSequence(self._entropy, spawn_key=(*self._path, number))
        return sequence.generate_state(2)


def key_from(words: UInt32[Array, "2"]) -> PRNGKeyArray:
    """A key of the kind that `standard_key` gives."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def threefry(key: UInt32[Array, "2"], first: Array, second: Array) -> Words:
    """Two random words for each pair of counter words (Salmon et al. 2011)."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ jnp.uint32(_KEY_PARITY))
    first, second = first + schedule[0], second + schedule[1]
    for group in range(1, 6):
        for distance in _ROTATIONS[(group - 1) % 2]:
            first = first + second
            second = ((second << distance) | (second >> (32 - distance))) ^ first
        first = first + schedule[group % 3]
        second = second + (schedule[(group + 1) % 3] + group)
    return first, second


def _derived_keys(key: PRNGKeyArray, first: Array, second: Array) -> PRNGKeyArray:
    words = jnp.stack(threefry(jax.random.key_data(key), first, second), axis=-1)
    return jax.random.wrap_key_data(lax.optimization_barrier(words), impl="threefry2x32")


def fold_in(key: PRNGKeyArray, number: ArrayLike) -> PRNGKeyArray:
    """`jax.random.fold_in` for a key from `standard_key`, and far quicker to compile."""
    return _derived_keys(key, jnp.uint32(0), jnp.asarray(number).astype(jnp.uint32))


def split(key: PRNGKeyArray, count: int = 2) -> PRNGKeyArray:
    """Independent keys from a key from `standard_key`."""
    return _derived_keys(key, jnp.uint32(1), jnp.arange(count, dtype=jnp.uint32))


def open_unit_interval(word: Array, dtype: DTypeLike) -> Float[Array, "..."]:
    """A uniform strictly between 0 and 1 from each word."""
    # Scaling an integer, unlike filling a mantissa, keeps small values fine-grained in float32.
    fraction = ((word >> 1).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-31
    return jnp.minimum(fraction, 1 - float(jnp.finfo(dtype).epsneg))


@functools.cache
def _coefficients(name: str, degree: int) -> list[Any]:
    function, span = _APPROXIMATED[name]
    return Chebyshev.interpolate(function, degree, span).convert(kind=Polynomial).coef.tolist()


def _polynomial(name: str, degree: int, x: Array) -> Array:
    """A Chebyshev interpolant, summed in pairs so that few operations wait for each other."""
    terms = _coefficients(name, degree)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def _squared_radius(uniform: Array) -> Array:
    """−2 log u to rounding error. `jnp.log` spends time on zeros, infinities and subnormals."""
    bits = lax.bitcast_convert_type(uniform.astype(jnp.float32), jnp.int32)
    exponent = (bits - _BITS_OF_ROOT_HALF) >> 23
    scale = lax.bitcast_convert_type((127 - exponent) << 23, jnp.float32)
    excess = uniform * scale.astype(uniform.dtype) - 1
    slope = _polynomial("logarithm", 7 if uniform.dtype == jnp.float32 else 19, excess)
    return excess * slope + exponent.astype(uniform.dtype) * (-2 * math.log(2))


def box_muller(words: Words, dtype: DTypeLike) -> Complex[Array, "..."]:
    """Two independent standard normals from two words. Their radius is at most 6.66."""
    radius = jnp.sqrt(_squared_radius(open_unit_interval(words[0], dtype)))
    half_angle = lax.bitcast_convert_type(words[1], jnp.int32).astype(dtype) * (math.pi * 2.0**-32)
    # For a single number the compiler would take the factor out of the powers, which then overflow.
    half_angle = jnp.minimum(half_angle, 2)
    # jnp.sin and jnp.cos are not vectorised on CPU.
    degree = 4 if half_angle.dtype == jnp.float32 else 8
    sine = half_angle * _polynomial("sine", degree, half_angle**2)
    cosine = _polynomial("cosine", degree, half_angle**2)
    return lax.complex(radius * (1 - 2 * sine**2), radius * 2 * sine * cosine)


def _in_memory(words: Words) -> Words:
    """The same words, stored by one kernel. A kernel has one output, so they share an array."""
    both = lax.complex(*(lax.bitcast_convert_type(word, jnp.float32) for word in words))
    both = lax.optimization_barrier(both)
    first, second = (lax.bitcast_convert_type(x, jnp.uint32) for x in (both.real, both.imag))
    return first, second


@functools.cache
def _pair_generator(dtype: DTypeLike, apart: bool) -> Callable[[Array, Array, Array], Array]:
    """Normal pairs for lanes × counters, laid out in memory with the lanes innermost.

    That is how a loop over time reads them. Plain `vmap` would put the lanes outermost, and the
    compiler would then transpose the whole array. With `apart`, the hashing is a pass of its own:
    a CPU overlaps more of the turns of two short loops than of one long loop.
    """

    def plain(words: Array, lanes: Array, counter: Array) -> Array:
        counter = counter.reshape(-1, *(1,) * lanes.ndim)
        bits = threefry(words, lanes[None], counter)
        return jnp.moveaxis(box_muller(_in_memory(bits) if apart else bits, dtype), 0, -1)

    generate = jax.custom_batching.custom_vmap(plain)

    @generate.def_vmap
    def _(size: int, batched: list[bool], *arguments: Array) -> tuple[Array, bool]:
        if list(batched) == [False, True, False]:
            return generate(*arguments), True
        return jax.vmap(plain, [0 if flag else None for flag in batched])(*arguments), True

    return generate


@functools.partial(jax.jit, static_argnums=(3, 4))  # so that it is traced once, not at each use
def _draw_once(key: Array, lane: Array, index: Array, normal: bool, dtype: DTypeLike) -> Array:
    counter = index.astype(jnp.uint32) + jnp.uint32(0 if normal else _UNIFORM_RANGE)
    words = threefry(key, lane, counter)
    value = box_muller(words, dtype).real if normal else open_unit_interval(words[0], dtype)
    return _kept(value, words[0])


def _kept(value: Array, word: Array) -> Array:
    # The compiler takes most arithmetic to be cheap, and repeats it for each user of the number. It
    # never repeats a division, and cannot see that this one is by 1.
    return value / jnp.minimum(word | 1, 1).astype(value.dtype)


class Stream(Plain):
    """The noise of one candidate. Asking twice for the same thing gives the same numbers."""

    words: UInt32[Array, "2"]
    lane: UInt32[Array, ""]

    @classmethod
    def of(cls, key: PRNGKeyArray, lane: Array) -> "Stream":
        """The stream of one lane under a key from `standard_key`."""
        return cls(jax.random.key_data(key), lane.astype(jnp.uint32))

    def normal_pairs(
        self, count: int, dtype: DTypeLike, first: Array | int = 0, in_bulk: bool = False
    ) -> Complex[Array, " count"]:
        """Normals as real and imaginary parts: as two arrays, each would repeat the hashing."""
        counter = jnp.arange(count, dtype=jnp.uint32) + jnp.asarray(first, jnp.uint32)
        return _pair_generator(jnp.dtype(dtype), in_bulk and on_cpu())(
            self.words, self.lane, counter
        )

    def normal_array(self, shape: tuple[int, ...], dtype: DTypeLike) -> Float[Array, "*shape"]:
        """The numbers of `normal_pairs` as one real array, for work that is not a loop over it."""
        count = math.prod(shape)
        pairs = self.normal_pairs((count + 1) // 2, dtype)
        return jnp.concatenate([pairs.real, pairs.imag])[:count].reshape(shape)

    def uniforms(self, count: int, dtype: DTypeLike) -> Float[Array, " count"]:
        """Uniforms strictly between 0 and 1, independent of the normals."""
        counter = jnp.arange(count, dtype=jnp.uint32) + jnp.uint32(_UNIFORM_RANGE)
        return open_unit_interval(threefry(self.words, self.lane, counter)[0], dtype)

    def signs(self, count: int, dtype: DTypeLike, index: Array) -> Float[Array, " count"]:
        """Numbers ±1, from the counters of `uniforms`, of which each index has its own."""
        words, places = -(-count // 32), np.arange(count)
        counter = jnp.asarray(places // 32 + _UNIFORM_RANGE, jnp.uint32)
        bits = threefry(self.words, self.lane, counter + index.astype(jnp.uint32) * words)[0]
        return 1 - 2 * ((bits >> jnp.asarray(places % 32, jnp.uint32)) & 1).astype(dtype)

    def uniform_at(self, index: ArrayLike, dtype: DTypeLike) -> Float[Array, "..."]:
        """The numbers of `uniforms` at any indices."""
        return _draw_once(self.words, self.lane, index, False, jnp.dtype(dtype))

    def normal_at(self, index: ArrayLike, dtype: DTypeLike) -> Float[Array, "..."]:
        """The real parts of `normal_pairs` at any indices."""
        return _draw_once(self.words, self.lane, index, True, jnp.dtype(dtype))

    def kept(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The value itself, which the compiler will then work out only once."""
        return _kept(value, self.lane)

    def key(self) -> PRNGKeyArray:
        """A JAX key, for draws of any other kind."""
        key = jax.random.wrap_key_data(self.words, impl="threefry2x32")
        return _derived_keys(key, self.lane, jnp.uint32(_KEY_COUNTER))
