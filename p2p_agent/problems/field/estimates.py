"""`estimates.bin`: what each sensor made of each time. It grows as a run goes on.

A line of JSON with the format and the places comes first, and then rows of one size.
"""

import json
from enum import IntEnum
from pathlib import Path
from typing import Any

import numpy as np

from p2p_agent.arrays import Records
from p2p_agent.errors import InputError

FILE = "estimates.bin"
FORMAT = 1
_MAX_HEAD_BYTES = 2**27


class Fault(IntEnum):
    STUCK = 1
    OFF = 2
    SPIKING = 3


def describe(fault: float, size: float, typical: float) -> str:
    if fault == Fault.STUCK:
        return f"its reading stood still while the field moved by {size:.3g}"
    sound = f"where most sensors come within {typical:.2g}"
    if fault == Fault.SPIKING:
        return f"its reading leapt away from the field again and again, by {size:.3g}, {sound}"
    return f"it read {abs(size):.3g} {'above' if size > 0 else 'below'} the field, {sound}"


def blank_rows(count: int, dimension: int) -> Records:
    layout = [
        ("agent", "<i4"),
        ("fault", "<i4"),  # 0, or a `Fault`
        ("time", "<f8"),
        ("read", "<f8"),  # the time of the sensor's own reading, or NaN if it had none
        ("label", "S48"),  # that time as it was spelt, or else `time` in a standard spelling
        ("onset", "<f8"),  # of the fault; the next two are its evidence
        ("size", "<f4"),
        ("typical", "<f4"),
        ("x", "<f8", (dimension,)),
    ]
    return np.zeros(count, layout)


def files_in(folder: Path) -> list[Path]:
    """A run folder holds what its collector was sent, and the files of the nodes that it ran."""
    return sorted([*folder.glob(FILE), *folder.glob(f"nodes/*/{FILE}")])


def read_rows(path: Path) -> tuple[Any, Records]:
    """The places, and the rows mapped from the disk."""
    try:
        with path.open("rb") as file:
            head, offset = json.loads(file.readline(_MAX_HEAD_BYTES)), file.tell()
            if head["format"] != FORMAT:
                raise InputError(f"{path}: has format {head['format']!r:.20}; we read {FORMAT}")
            none = blank_rows(0, head["dimension"])
            count = (file.seek(0, 2) - offset) // none.itemsize
            return head["places"], np.memmap(
                file, none.dtype, "r", offset, count
            ) if count else none
    except (ValueError, LookupError, TypeError, RecursionError):
        raise InputError(f"{path}: this file is damaged") from None
