"""One node's masks among the members of one roll call (Bonawitz et al., 2017).

libsodium agrees on the keys (X25519) and expands the seeds (ChaCha20). BLAKE2b derives the seeds.
"""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from nacl.public import Box, PrivateKey, PublicKey
from nacl.utils import random, randombytes_deterministic
from numpy.typing import NDArray

from p2p_agent.privacy.ring import WORD, Digits

SEED_BYTES = 32


def _derived(key: bytes, message: bytes) -> bytes:
    return hashlib.blake2b(message, key=key, digest_size=SEED_BYTES).digest()


def expand(seed: bytes, shape: tuple[int, ...]) -> NDArray[Any]:
    data = randombytes_deterministic(WORD.itemsize * shape[0] * shape[1], seed)
    return np.frombuffer(data, WORD).reshape(shape)


def new_seed() -> bytes:
    return random(SEED_BYTES)


def noise(shape: tuple[int, ...]) -> Digits:
    return expand(new_seed(), shape).astype(np.int64)


def shared_key(secret: bytes, public: bytes) -> bytes:
    return Box(PrivateKey(secret), PublicKey(public)).shared_key()


class Masks:
    """Its key is drawn anew, and never stored. So no mask of another attempt can come again."""

    def __init__(self, member: int) -> None:
        self._member, self._key = member, PrivateKey.generate()
        self.public = bytes(self._key.public_key)

    def pair(self, fresh: Mapping[int, bytes], lasting: Mapping[int, bytes], roll: bytes) -> None:
        """With each member's `fresh` public key, and what its `lasting` key shares with ours."""
        self._pairs = {
            other: _derived(shared_key(bytes(self._key), public) + lasting.get(other, b""), roll)
            for other, public in sorted(fresh.items())
        }

    def shared(self, other: int, label: bytes, shape: tuple[int, ...]) -> Digits:
        """Noise that only this member and we can draw."""
        return expand(_derived(self._pairs[other], b"mask" + label), shape)

    def locks(self, label: bytes) -> dict[int, bytes]:
        """The seed of our lock, which the next member knows too; and that of the one before."""
        members = [*self._pairs]
        at = members.index(self._member)
        knowers = {members[at - 1]: members[at - 1], self._member: members[(at + 1) % len(members)]}
        return {
            owner: _derived(self._pairs[other], b"lock" + owner.to_bytes(4) + label)
            for owner, other in knowers.items()
        }

    def hide(self, digits: Digits, label: bytes, lock: bytes) -> Digits:
        """The pairs' masks cancel in the sum of all members. The locks stay until told."""
        hidden: Digits = digits + expand(lock, digits.shape)
        for other in self._pairs:
            if other > self._member:
                hidden += self.shared(other, label, digits.shape)
            elif other < self._member:
                hidden -= self.shared(other, label, digits.shape)
        return hidden
