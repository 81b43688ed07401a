"""Who a peer is: an X25519 key pair, whose public half is its id."""

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from slacerd.wire.errors import Refused


class Identity:
    def __init__(self, secret: bytes) -> None:
        self._key = X25519PrivateKey.from_private_bytes(secret)
        self.id = self._key.public_key().public_bytes_raw()

    def agree(self, other: bytes) -> bytes:
        """The secret that only this peer and the holder of that id can work out."""
        try:
            return self._key.exchange(X25519PublicKey.from_public_bytes(other))
        except ValueError:  # A point of low order, whose secret anybody knows.
            raise Refused("bad_key") from None
