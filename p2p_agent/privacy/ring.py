"""Fixed-point numbers modulo a power of two, where sums are exact and a mask hides everything."""

from typing import NamedTuple

import numpy as np

from p2p_agent.arrays import Floats, Ints
from p2p_agent.limits import MAX_SITES

Digits = Ints
"""Of shape (digits, entries), in base 2^32, the lowest first. They may lag behind their carries."""

WORD = np.dtype("<u4")
_BITS = 32
_HEADROOM = 1 + MAX_SITES.bit_length()  # for the sign, and for the sum of all sites


class Ring(NamedTuple):
    digits: int
    fraction_bits: int

    @property
    def largest(self) -> float:
        """No sum of numbers below this can wrap around."""
        return 2.0 ** (_BITS * self.digits - _HEADROOM - self.fraction_bits)

    def encode(self, parts: Floats) -> Digits:
        """The sum of the rows. Each is rounded by itself, so their grouping changes no bit."""
        if not (np.abs(parts) < self.largest).all():
            raise OverflowError
        rest = np.rint(np.multiply(parts, 2.0**self.fraction_bits, dtype=np.float64))
        digits = np.empty((self.digits, parts.shape[1]), np.int64)
        for place in reversed(range(self.digits)):
            digit = np.trunc(rest / (unit := 2.0 ** (_BITS * place)))
            rest -= digit * unit
            digits[place] = digit.sum(axis=0)
        return digits

    def decode(self, data: bytes) -> Floats:
        digits = unpack(data, self.digits)
        signs = 1 - 2 * (digits[-1] >> (_BITS - 1))
        total = np.zeros(digits.shape[1])
        for place, digit in enumerate(_carried(digits * signs)):
            total += digit * 2.0 ** (_BITS * place - self.fraction_bits)
        return np.asarray(signs * total)


VOTES, WHOLE, WIDE = Ring(1, 0), Ring(2, 0), Ring(8, 128)


def for_iterates(bytes_each: int) -> Ring:
    """Twice the bits of the floats, half of them behind the point."""
    return Ring(bytes_each // 2, 8 * bytes_each)


def _carried(digits: Digits) -> Digits:
    digits = digits.copy()
    for place in range(len(digits) - 1):
        digits[place + 1] += digits[place] >> _BITS
    digits &= 2**_BITS - 1
    return digits


def pack(digits: Digits) -> bytes:
    return _carried(digits).astype(WORD).tobytes()


def unpack(data: bytes, digits: int) -> Digits:
    return np.frombuffer(data, WORD).reshape(digits, -1).astype(np.int64)
