"""Between the protocol's packed addresses and those that sockets take. Nothing resolves a name."""

import socket
from functools import lru_cache
from typing import Any

CACHED = 1 << 14

_MAPPED = bytes(10) + b"\xff\xff"


@lru_cache(CACHED)
def packed(address: tuple[Any, ...]) -> bytes:
    host, port = address[0].partition("%")[0], int(address[1])
    ip = socket.inet_pton(socket.AF_INET6 if ":" in host else socket.AF_INET, host)
    return ip.removeprefix(_MAPPED) + port.to_bytes(2)


@lru_cache(CACHED)
def plain(address: bytes) -> tuple[str, int]:
    family = socket.AF_INET if len(address) == 6 else socket.AF_INET6
    return socket.inet_ntop(family, address[:-2]), int.from_bytes(address[-2:])


@lru_cache(CACHED)
def mapped(address: bytes) -> tuple[str, int]:
    """As an IPv6 socket takes it."""
    return plain(_MAPPED + address if len(address) == 6 else address)
