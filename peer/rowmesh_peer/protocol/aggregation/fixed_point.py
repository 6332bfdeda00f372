"""Fixed-point encoding of a peer's term of a sum as one long integer, so that sums are exact.

Masks cancel only in exact arithmetic. A term is a few scalars followed by some vectors. Each scalar
gets a *wide* field that holds any double exactly. Each entry of a vector gets 128 bits, scaled by a
bound 2^exponent that the root derives from earlier totals. Every field is biased to be positive and
has room for the sum over all peers, so no sign or carry crosses into the next.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer.arrays import Vector

# Every double is a multiple of 2⁻¹⁰⁷⁴ and is below 2¹⁰²⁴, so in that unit it is below 2²⁰⁹⁸.
# The offset is the bias. 264 bytes hold the biased value, with 13 bits to spare for the sum.
_WIDE_BYTES = 264
_WIDE_UNIT = 1 << 1074
_WIDE_OFFSET = 1 << 2098

# An entry is two 64-bit words, scaled so that the bound is 2^_HIGH_BITS in the upper one. That
# word's other bits leave room for the bias, _HIGH_OFFSET, and for adding two terms from each peer:
# the high and the low part of a double-double.
_ENTRY_BYTES = 16
_HIGH_BITS = 50
_HIGH_OFFSET = 1 << (_HIGH_BITS + 1)

# One unit of the lower word, as a fraction of the bound.
RESOLUTION = 2.0 ** -(_HIGH_BITS + 64)


def length(sizes: Sequence[int]) -> int:
    """Return the length in bytes of a term with sizes[0] scalars and vectors of sizes[1:]."""
    return _WIDE_BYTES * sizes[0] + _ENTRY_BYTES * sum(sizes[1:])


def add(first: bytes, second: bytes) -> bytes:
    """Return the sum of two encoded terms."""
    return signed_sum(first, [(second, False)])


def signed_sum(first: bytes, others: Iterable[tuple[bytes, bool]]) -> bytes:
    """Add each of `others` to `first`, or subtract it if its flag is set, modulo 2^bits.

    All are little-endian integers of the same number of bits. Python's own integers would do the
    same, in several times the time and memory.
    """
    total = np.frombuffer(first, "<u8").copy()
    for other, subtract in others:
        words = np.frombuffer(other, "<u8")
        if subtract:  # a − b = ~(~a + b)
            np.invert(total, out=total)
        total += words
        # A word that wrapped around is now below what was added to it, and carries 1 into the next.
        # That may wrap to 0 and carry in turn. A carry out of the last word is dropped.
        carried = np.flatnonzero(total < words) + 1
        while (carried := carried[carried < total.size]).size:
            total[carried] += np.uint64(1)
            carried = carried[total[carried] == 0] + 1
        if subtract:
            np.invert(total, out=total)
    return total.tobytes()


def encode(parts: Sequence[Vector], exponents: Sequence[int]) -> bytes:
    """Encode the scalars parts[0], and the vectors parts[1:], each bounded by its 2^exponent."""
    fields = [
        (_WIDE_UNIT // denominator * numerator + _WIDE_OFFSET).to_bytes(_WIDE_BYTES, "little")
        for numerator, denominator in (number.as_integer_ratio() for number in parts[0].tolist())
    ]
    for vector, exponent in zip(parts[1:], exponents, strict=True):
        scaled = np.ldexp(np.abs(vector), _HIGH_BITS - exponent)
        if not scaled.max(initial=0.0) <= 2.0**_HIGH_BITS:
            raise FloatingPointError("a value is beyond the range of the masked sum")
        # The whole part goes in the upper word, and 64 bits of the fraction in the lower.
        high = np.floor(scaled)
        words = np.empty((vector.size, 2), dtype="<u8")
        words[:, 0], words[:, 1] = np.ldexp(scaled - high, 64), high
        _negate(words, vector < 0)
        words[:, 1] += np.uint64(_HIGH_OFFSET)
        fields.append(words.tobytes())
    return b"".join(fields)


def decode(
    total: bytes, sizes: Sequence[int], exponents: Sequence[int], terms: int
) -> tuple[Vector, ...]:
    """Return the scalars and vectors in a sum of `terms` encoded terms, less their biases.

    `sizes` is as for `length`, and `exponents` are those that the terms were encoded with.
    """
    offset = _WIDE_BYTES * sizes[0]
    wide = [
        int.from_bytes(total[i : i + _WIDE_BYTES], "little") for i in range(0, offset, _WIDE_BYTES)
    ]
    parts = [np.array([(field - terms * _WIDE_OFFSET) / _WIDE_UNIT for field in wide])]
    for size, exponent in zip(sizes[1:], exponents, strict=True):
        words = np.frombuffer(total, "<u8", 2 * size, offset).reshape(size, 2).copy()
        offset += words.nbytes
        words[:, 1] -= np.uint64(terms * _HIGH_OFFSET)
        negative = words[:, 1].astype(np.int64) < 0
        _negate(words, negative)
        values = np.ldexp(words[:, 1] + np.ldexp(words[:, 0], -64), exponent - _HIGH_BITS)
        parts.append(np.where(negative, -values, values))
    return tuple(parts)


def _negate(words: NDArray[np.uint64], which: NDArray[np.bool_]) -> None:
    """Negate the chosen 128-bit integers, stored as (low, high), in place by two's complement."""
    low, high = words[:, 0], words[:, 1]
    np.copyto(high, ~high + (low == 0), where=which)
    np.copyto(low, ~low + np.uint64(1), where=which)
