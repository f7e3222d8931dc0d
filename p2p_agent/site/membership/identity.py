"""A member is one Ed25519 key. It signs, and its X25519 form opens links and parcels."""

import hashlib
from collections.abc import Iterable
from functools import lru_cache
from typing import Annotated

from nacl.exceptions import CryptoError
from nacl.public import Box
from nacl.secret import SecretBox
from nacl.signing import SigningKey, VerifyKey
from nacl.utils import random
from pydantic import Field
from zmq.utils import z85

from p2p_agent.transport.keys import Key

MemberKey = Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")]
"""A public key, in hexadecimal."""
_CACHED = 1024


class Identity:
    def __init__(self, seed: bytes) -> None:
        self._signing = SigningKey(seed)
        self._secret = self._signing.to_curve25519_private_key()
        self.key = bytes(self._signing.verify_key).hex()
        self.curve = Key(link_key(self.key), z85.encode(bytes(self._secret)).decode())
        self._box = lru_cache(_CACHED)(self._box_with)

    def sign(self, text: str) -> str:
        return self._signing.sign(text.encode()).signature.hex()

    def _box_with(self, member: str) -> Box:
        return Box(self._secret, VerifyKey(bytes.fromhex(member)).to_curve25519_public_key())

    def seal(self, recipients: Iterable[str], text: bytes) -> tuple[dict[str, bytes], bytes]:
        """One body for all, and for each a seal: the body's key, and who made just this body."""
        secret = random(SecretBox.KEY_SIZE)
        body = bytes(SecretBox(secret).encrypt(text))
        inside = secret + _mark(self.key, body)
        return {member: bytes(self._box(member).encrypt(inside)) for member in recipients}, body

    def unseal(self, sender: str, seal: bytes, body: bytes) -> bytes | None:
        try:
            inside = self._box(sender).decrypt(seal)
            secret, mark = inside[: SecretBox.KEY_SIZE], inside[SecretBox.KEY_SIZE :]
            return SecretBox(secret).decrypt(body) if mark == _mark(sender, body) else None
        except CryptoError:
            return None


def _mark(sender: str, body: bytes) -> bytes:
    return hashlib.sha256(sender.encode() + body).digest()


@lru_cache(_CACHED)
def link_key(member: str) -> str:
    """As ZeroMQ spells it, or "" if `member` is no sound key."""
    try:
        public = VerifyKey(bytes.fromhex(member)).to_curve25519_public_key()
    except CryptoError:
        return ""
    return str(z85.encode(bytes(public)).decode())


def is_signed(member: str, text: str, signature: str) -> bool:
    try:
        VerifyKey(bytes.fromhex(member)).verify(text.encode(), bytes.fromhex(signature))
    except (CryptoError, ValueError):
        return False
    return True


def fingerprint(member: str) -> str:
    """For two owners to compare by telephone."""
    return "-".join(member[at : at + 4] for at in range(0, 20, 4))
