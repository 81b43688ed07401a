"""Who a peer is: an X25519 key pair, whose public half is its id."""

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from slacerd.wire.errors import Refused

CACHED = 1024  # Agreed secrets. Each id has one slot, and the latest to want it has it.


class Identity:
    def __init__(self, secret: bytes) -> None:
        self.secret = secret
        self._key = X25519PrivateKey.from_private_bytes(secret)
        self.id = self._key.public_key().public_bytes_raw()
        # An id and its secret in each 64 bytes: a third of what a dictionary would weigh.
        self._cache = bytearray()

    def agree(self, other: bytes) -> bytes:
        """The secret that only this peer and the holder of that id can work out."""
        slot = 64 * (int.from_bytes(other[:2]) % CACHED)
        # An empty slot would pass for the id that is all zeros.
        if self._cache.startswith(other, slot) and any(other):
            return bytes(self._cache[slot + 32 : slot + 64])
        try:
            shared = self._key.exchange(X25519PublicKey.from_public_bytes(other))
        except ValueError:  # A point of low order, whose secret anybody knows.
            raise Refused("bad_key") from None
        self._cache = self._cache or bytearray(64 * CACHED)
        self._cache[slot : slot + 64] = other + shared
        return shared
