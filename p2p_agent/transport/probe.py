"""Why a listener cannot be reached, and so whose network to look at. ZeroMQ does not say."""

import socket
from contextlib import suppress

from p2p_agent.settings.address import parse_address, parse_proxy
from p2p_agent.transport import socks

_TIMEOUT_S = 3.0
_ZMTP = b"\xff"  # the first byte that ZeroMQ sends


def diagnose(address: str, proxy: str | None) -> str:
    """It makes one plain connection, and sends the listener nothing."""
    target = parse_address(address)
    assert target is not None
    try:
        if proxy:
            connection = socks.connect(parse_proxy(proxy), target)
        else:
            connection = socket.create_connection(target, _TIMEOUT_S)
    except socks.ProxyError as error:
        return f"the proxy does not connect, as {error}. Look at this side's proxy"
    except (socket.gaierror, UnicodeError):
        return f"the name {target.host} is not known here. Look at this side's DNS"
    except ConnectionRefusedError:
        return (
            "the connection is refused. Look at that side: is its `p2p-site serve` running? If so,"
            " a firewall rejects the port"
        )
    except OSError as error:
        return (
            f"nothing comes back ({error.strerror or 'timed out'}). If other members reach it, look"
            " at this side's firewall, which must allow outgoing TCP to that port; if none does,"
            " look at that side's machine and firewall"
        )
    with connection, suppress(OSError):
        if connection.recv(1) == _ZMTP:
            return (
                "ZeroMQ answers there, but no link has come about so far. If that lasts, look at"
                " that side: is another home being served on the port?"
            )
    return (
        "the connection is taken, but not by p2p-site. Look at that side for another program on the"
        " port, and at this side for a firewall that passes only HTTP or TLS"
    )
