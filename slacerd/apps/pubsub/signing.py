"""XEdDSA: Ed25519 signatures made with the X25519 key that a peer already has.

- All arithmetic is libsodium's, and any Ed25519 verifier accepts the signatures.
- A message carries its signer's Ed25519 key, and the origin's id is derived from that. libsodium
  converts only points of prime order, and always to the canonical bytes, so a key has one id.
"""

from hashlib import sha512

from nacl import bindings as sodium
from nacl.exceptions import CryptoError

SIGNATURE_SIZE = 64
_SIGN_BIT = 0x80
_NONCE_PREFIX = b"\xfe" + b"\xff" * 31  # The specification's hash_1.


class Signer:
    def __init__(self, secret: bytes) -> None:
        clamped = bytes([secret[0] & 248, *secret[1:31], secret[31] & 127 | 64])
        scalar = sodium.crypto_core_ed25519_scalar_reduce(clamped + bytes(32))
        # An X25519 id stands for two Ed25519 keys. XEdDSA uses the one whose sign bit is clear.
        if sodium.crypto_scalarmult_ed25519_base_noclamp(scalar)[31] & _SIGN_BIT:
            scalar = sodium.crypto_core_ed25519_scalar_negate(scalar)
        self._scalar = scalar
        self.public = sodium.crypto_scalarmult_ed25519_base_noclamp(scalar)

    def sign(self, message: bytes, noise: bytes) -> bytes:
        """`noise` is 64 random bytes. They guard against faulty hardware and need not be secret."""
        nonce = _hash_to_scalar(_NONCE_PREFIX + self._scalar + message + noise)
        commitment = sodium.crypto_scalarmult_ed25519_base_noclamp(nonce)
        challenge = _hash_to_scalar(commitment + self.public + message)
        product = sodium.crypto_core_ed25519_scalar_mul(challenge, self._scalar)
        return commitment + sodium.crypto_core_ed25519_scalar_add(nonce, product)


def verify(public: bytes, signature: bytes, message: bytes) -> bool:
    try:
        sodium.crypto_sign_open(signature + message, public)
    except CryptoError:
        return False
    return True


def id_of(public: bytes) -> bytes | None:
    """The peer that signs with this key, or None if no peer can."""
    if public[31] & _SIGN_BIT:
        return None
    try:
        return sodium.crypto_sign_ed25519_pk_to_curve25519(public)
    except CryptoError:
        return None


def _hash_to_scalar(data: bytes) -> bytes:
    return sodium.crypto_core_ed25519_scalar_reduce(sha512(data).digest())
