"""Array types and the small operations that every layer uses."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

Complex: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Real: TypeAlias = NDArray[np.floating[Any]]
Index: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]


def from_db(value_db: float) -> float:
    """The power ratio of a value in dB."""
    return float(10.0 ** (value_db / 10))


def to_db(ratio: float) -> float:
    """A power ratio in dB; minus infinity for nothing."""
    return float(10 * np.log10(ratio)) if ratio > 0 else -np.inf


def adjoint(matrix: Complex) -> Complex:
    """The conjugate transpose of the last two axes."""
    return np.conj(np.swapaxes(matrix, -1, -2))


def contiguous(values: ArrayLike, dtype: DTypeLike) -> NDArray[Any]:
    """Convert to what a compiled loop takes: this type, in C order and writable. Copies only if need be."""
    array = np.asarray(values, dtype, order="C")
    return array if array.flags.behaved else array.copy()


def mean_power(samples: Complex) -> float:
    """The mean of the squared magnitudes."""
    return float(np.mean(np.abs(samples) ** 2, dtype=np.float64))


def usual_power(powers: Real) -> float:
    """The level under which a quarter of the energy lies, so that no amount of silence lowers it."""
    ordered = np.sort(powers)
    return float(ordered[np.searchsorted(np.cumsum(ordered), ordered.sum() / 4)])


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> Complex:
    """Independent circular Gaussian values of unit variance."""
    return rng.standard_normal((*shape, 2)).view(np.complex128)[..., 0] * np.sqrt(0.5)


def named_rng(seed: int, *names: str) -> np.random.Generator:
    """A stream of its own for each purpose, so that one draw never shifts another."""
    return np.random.default_rng([seed, *"/".join(names).encode()])
