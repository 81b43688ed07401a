"""Checking the control token."""

import hashlib
import hmac


def is_token(offered: bytes, token: str) -> bool:
    offered = offered.strip()  # As read from its file, it ends in a newline.
    # Digests have one length, so timing does not give away even the token's.
    return hmac.compare_digest(*(hashlib.sha256(t).digest() for t in (offered, token.encode())))
