"""Addresses and keys, as they are written in a peers file."""

import ipaddress
import os
import re
import string
from contextlib import suppress
from pathlib import Path
from typing import Annotated, NamedTuple

from p2p_agent.files.schema import after
from p2p_agent.files.toml import beside_file

_MAX_IPC_BYTES = 100
_Z85 = string.digits + string.ascii_letters + ".-:+=^!/*?&<>()[]{}@%$#"


class Tcp(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"tcp://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"

    @property
    def ip(self) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
        try:
            return ipaddress.ip_address(self.host)
        except ValueError:
            return None


def parse_address(address: str) -> Tcp | None:
    """The host and port, or None for an ipc address."""
    if address.startswith("ipc://") and address != "ipc://" and "\0" not in address:
        if len(address.encode()) > _MAX_IPC_BYTES + len("ipc://"):
            raise ValueError(f"an ipc path may have at most {_MAX_IPC_BYTES} bytes: {address!r}")
        return None
    match = re.fullmatch(r"tcp://(?:\[([\w:.%]+)\]|([\w.-]+|\*)):(\d{1,5})", address, re.ASCII)
    if not match or not 0 < int(match[3]) < 2**16:
        raise ValueError(
            f"should be tcp://HOST:PORT, tcp://[IPV6]:PORT or ipc://PATH, not {address!r}"
        )
    return Tcp(match[1] or match[2], int(match[3]))


class Proxy(NamedTuple):
    place: Tcp
    user: str
    password: str


def parse_proxy(text: str) -> Proxy:
    """Its message quotes nothing, as the text may hold a password."""
    login, _, place = re.sub("^socks5h?://", "", text).rpartition("@")
    with suppress(ValueError):
        if tcp := parse_address(f"tcp://{place}"):
            return Proxy(tcp, *login.partition(":")[::2])
    raise ValueError("should be a SOCKS5 proxy's HOST:PORT, or USER:PASSWORD@HOST:PORT")


def is_local(address: str) -> bool:
    """Whether traffic to this address cannot leave the machine."""
    tcp = parse_address(address)
    return tcp is None or tcp.host == "localhost" or (tcp.ip is not None and tcp.ip.is_loopback)


def is_key(text: str) -> bool:
    """Whether this is 32 bytes in Z85, ZeroMQ's spelling of a key."""
    if len(text) != 40 or not set(text) <= set(_Z85):
        return False
    digits = [_Z85.index(character) for character in text]
    return all(digits[i : i + 5] <= [82, 23, 54, 12, 0] for i in range(0, 40, 5))  # 2**32 - 1


def _check_address(address: str, folder: Path) -> str:
    if re.match("ipc://[^/@]", address):  # beside the file, but kept short
        address = f"ipc://{os.path.relpath(beside_file(address.removeprefix('ipc://'), folder))}"
    if (tcp := parse_address(address)) and tcp.host == "*":
        raise ValueError("should be where others can reach the node; bind * with --listen")
    return address


def _check_key(key: str, _folder: Path) -> str:
    if not is_key(key):
        raise ValueError("should be the 40 characters that `p2p-orchestrator key` prints")
    return key


Address = Annotated[str, after(_check_address)]
PublicKey = Annotated[str, after(_check_key)]
