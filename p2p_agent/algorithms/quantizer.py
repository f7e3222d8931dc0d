"""Differences between vectors, in a few bits for each entry.

A block of 64 entries has one scale s, a bfloat16, and each entry is the nearest k s with
-2^(bits-1) <= k < 2^(bits-1). So 0 stays 0. The sign of s turns the longer side of that range
toward the block's largest entry. Bit i of all a row's codes lies in its plane i.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from p2p_agent.arrays import SINGLE, Floats, Records

BLOCK = 64
_CACHED_ENTRIES = 2**16
_SMALLEST, _LARGEST = 1e-36, 1e37  # of a scale and a difference; the rest waits in the residual
_REFITS = {2: 2, 3: 1}  # with more bits, least squares gain little over the largest entry's scale


def fields(dimension: int, bits: int) -> list[Any]:
    """Those of one row's record."""
    return [
        ("scales", "<u2", (-(-dimension // BLOCK),)),
        ("planes", "u1", (bits, -(-dimension // 8))),
    ]


def quantize(target: Floats, base: Floats, out: Records) -> None:
    """Write a record for each row of target - base."""
    bits = out["planes"].shape[1]
    half = 2 ** (bits - 1)
    for part, scales, planes in _parts(out, base.shape[1]):
        d = np.zeros((*scales.shape, BLOCK), SINGLE)
        exact = target[part] - base[part]
        exact.clip(-_LARGEST, _LARGEST, out=d.reshape(len(d), -1)[:, : exact.shape[1]])
        scale = np.take_along_axis(d, np.abs(d).argmax(axis=2, keepdims=True), axis=2) / -half
        for _ in range(_REFITS.get(bits, 0)):
            k = _nearest(d, scale, half)
            scale = (np.vecdot(d, k) / np.maximum(np.vecdot(k, k), 1))[..., None]
        scale[np.abs(scale) < _SMALLEST] = 0
        scales[:] = (scale[..., 0].view("<u4") + 0xFFFF) >> 16  # away from 0, so as to clip no more
        k = _nearest(d, widened(scales)[..., None], half)
        k += half
        codes = k.astype(_integers(bits)).reshape(len(d), -1)[:, : 8 * planes.shape[2]]
        for i in range(bits):
            planes[:, i] = np.packbits((codes & 1 << i).astype(bool), axis=1)


def add(records: Records, rows: Floats) -> None:
    """Add to each row the difference that its record stands for."""
    bits = records["planes"].shape[1]
    for part, scales, planes in _parts(records, rows.shape[1]):
        codes = np.zeros((len(scales), BLOCK * scales.shape[1]), _integers(bits))
        for i in reversed(range(bits)):
            codes += codes
            codes |= np.unpackbits(planes[:, i], axis=1, count=codes.shape[1])
        d = np.subtract(codes, 2 ** (bits - 1), dtype=SINGLE).reshape(*scales.shape, BLOCK)
        d *= widened(scales)[..., None]
        some = rows[part]
        some += d.reshape(len(d), -1)[:, : some.shape[1]]


def widened(scales: NDArray[Any]) -> Floats:
    floats: Floats = (scales.astype("<u4") << 16).view(SINGLE)
    return floats


def _nearest(d: Floats, scale: Floats, half: int) -> Floats:
    k: Floats = d / np.where(scale, scale, np.inf)
    np.rint(k, out=k).clip(-half, half - 1, out=k)
    return k


def _integers(bits: int) -> str:
    return "u1" if bits <= 8 else "u2"


def _parts(
    records: Records, dimension: int
) -> Iterator[tuple[tuple[slice, slice], NDArray[Any], NDArray[Any]]]:
    """Whole blocks that fit in the cache: where they lie, and views of their scales and planes."""
    scales, planes = records["scales"], records["planes"]
    together = max(1, _CACHED_ENTRIES // max(BLOCK, dimension))
    for first in range(0, len(records), together):
        rows = slice(first, first + together)
        for at in range(0, dimension, _CACHED_ENTRIES):
            end = at + _CACHED_ENTRIES
            yield (
                (rows, slice(at, end)),
                scales[rows, at // BLOCK : end // BLOCK],
                planes[rows, :, at // 8 : end // 8],
            )
