"""Why a listener cannot be reached, and so whose network to look at. ZeroMQ does not say."""

import socket

from p2p_agent.settings.address import Tcp, parse_address

TIMEOUT_S = 3.0
_ZMTP = b"\xff"  # the first byte that ZeroMQ sends
_SOCKS_REFUSALS = {2: "its rules forbid it", 3: "no route", 4: "no route to that host"}
_SOCKS_REFUSED = 5


class _Found(Exception):
    pass


def diagnose(address: str, proxy: str | None) -> str:
    """It makes one plain connection, and sends the listener nothing."""
    target, first = parse_address(address), parse_address(f"tcp://{proxy}" if proxy else address)
    assert target is not None and first is not None
    try:
        with _connected(first, bool(proxy)) as connection:
            if proxy:
                _through(connection, target, proxy)
            if connection.recv(1) == _ZMTP:
                return (
                    "ZeroMQ answers there, but not with that member's key. Look at that side: is"
                    " another home being served on the port?"
                )
    except _Found as found:
        return str(found)
    except OSError:
        pass
    return (
        "the connection is taken, but not by p2p-site. Look at that side for another program on the"
        " port, and at this side for a firewall that passes only HTTP or TLS"
    )


def _connected(place: Tcp, is_proxy: bool) -> socket.socket:
    try:
        return socket.create_connection(place, TIMEOUT_S)
    except (socket.gaierror, UnicodeError):
        cause = f"the name {place.host} is not known here. Look at this side's DNS"
    except OSError as error:
        cause = _by_error(error)
        if is_proxy:
            cause = f"the proxy at {place} does not answer. Look at this side's proxy"
    raise _Found(cause)


def _by_error(error: OSError) -> str:
    if isinstance(error, ConnectionRefusedError):
        return (
            "the connection is refused. Look at that side: is its `p2p-site serve` running? If so,"
            " a firewall rejects the port"
        )
    return (
        f"nothing comes back ({error.strerror or 'timed out'}). If other members reach it, look at"
        " this side's firewall, which must allow outgoing TCP to that port; if none does, look at"
        " that side's machine and firewall"
    )


def _through(connection: socket.socket, target: Tcp, proxy: str) -> None:
    """RFC 1928, with no authentication."""
    ours, host = f"Look at this side: the proxy at {proxy}", target.host.encode()[:255]
    try:
        connection.sendall(b"\5\1\0")
        if connection.recv(2) != b"\5\0":
            raise _Found(f"{ours} is not SOCKS5, or wants a password")
        connection.sendall(b"\5\1\0\3" + bytes([len(host)]) + host + target.port.to_bytes(2))
        _, code, _, kind, length = connection.recv(5)
        connection.recv({1: 3, 4: 15}.get(kind, length) + 2)  # the rest of the proxy's own address
    except (OSError, ValueError):
        raise _Found(f"{ours} gets no answer from it, or is not SOCKS5") from None
    if code == _SOCKS_REFUSED:
        raise _Found(_by_error(ConnectionRefusedError()))
    if code:
        raise _Found(f"{ours} does not connect to it: {_SOCKS_REFUSALS.get(code, f'code {code}')}")
