"""Options that every socket shares."""

import resource
from contextlib import suppress
from typing import TypeAlias

import zmq

from p2p_agent.errors import InputError

Socket: TypeAlias = "zmq.Socket[bytes]"
Context: TypeAlias = "zmq.Context[Socket]"
Arrival: TypeAlias = tuple[str | None, bytes]  # as in `wire`, which needs numpy

_QUEUE_BYTES = 32 * 2**20


def check_file_limit(needed: int, who: str) -> None:
    """ZeroMQ aborts the process when it runs out of file descriptors."""
    if 0 <= (limit := _raise_file_limit()) < needed:
        raise InputError(
            f"{who} needs {needed} open files, and the limit is {limit}. Raise the hard open-file "
            "limit (`ulimit -n`, LimitNOFILE in systemd, --ulimit nofile in Docker), or host the "
            "agents on fewer nodes"
        )


def _raise_file_limit() -> int:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 10_240 if hard == resource.RLIM_INFINITY else min(hard, 65_536)
    if 0 <= soft < wanted:  # macOS starts with 256
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0]


def new_context() -> Context:
    _raise_file_limit()
    context = zmq.Context()
    context.set(zmq.MAX_SOCKETS, 16_384)
    context.setsockopt(zmq.LINGER, 0)
    return context


def queue_length(message_bytes: int) -> int:
    """About 32 MB of such messages: at least 8, and at most 256."""
    return min(256, max(8, _QUEUE_BYTES // message_bytes))


def new_socket(context: Context, kind: int, queued: int) -> Socket:
    """`queued` bounds the messages that wait on each of its connections."""
    socket = context.socket(kind)
    socket.set(zmq.SNDHWM, queued)
    socket.set(zmq.RCVHWM, queued)
    socket.set(zmq.HANDSHAKE_IVL, 10_000)
    socket.set(zmq.TCP_KEEPALIVE, 1)
    socket.set(zmq.TCP_KEEPALIVE_IDLE, 30)
    socket.set(zmq.TCP_KEEPALIVE_INTVL, 10)
    return socket
