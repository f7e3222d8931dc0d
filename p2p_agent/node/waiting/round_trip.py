"""A link's round trip. ZeroMQ's own thread answers a greeting, however busy the node is."""

import socket
from contextlib import suppress
from time import monotonic

from p2p_agent.settings.address import Tcp

_SIGNATURE = b"\xff" + bytes(8) + b"\x7f"  # ZMTP answers it with one byte, its version
_TRIES = 5
_TIMEOUT_S = 5.0


def round_trip_s(target: Tcp) -> float:
    """The least of a few, or 0 with no answer. Each breaks off before any key is asked for."""
    times = []
    with suppress(OSError, UnicodeError):
        for _ in range(_TRIES):
            with socket.create_connection(target, _TIMEOUT_S) as line, line.makefile("rb") as said:
                said.read(len(_SIGNATURE))
                began = monotonic()
                line.sendall(_SIGNATURE)
                if said.read(1):
                    times.append(monotonic() - began)
    return min(times, default=0.0)
