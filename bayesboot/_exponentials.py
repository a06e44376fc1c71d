"""Standard exponentials by inverting 32 random bits each: twice as fast as NumPy's own.

They lie between 1e-10 and 23, which leaves out a probability of 2e-10. The two stages are apart
so that the bits of many generators can be converted in a few long operations.
"""

import numpy as np

from bayesboot._arrays import Array


def random_bits(rng: np.random.Generator, size: int, n: int) -> Array:
    """32 bits for each of (size, n) weights."""
    words = rng.integers(2**64, size=(size * n + 1) // 2, dtype=np.uint64)
    return words.astype("<u8", copy=False).view("<u4")[: size * n].reshape(size, n)


def exponentials(bits: Array, *, normalized: bool) -> Array:
    """The weights of those bits; if `normalized`, with a mean of 1 in each row."""
    weights = np.add(bits, 0.5, dtype=np.float64)
    np.log(weights, out=weights)
    np.subtract(32 * np.log(2), weights, out=weights)
    if normalized:
        weights *= (bits.shape[1] / np.einsum("bi->b", weights))[:, None]
    return weights
