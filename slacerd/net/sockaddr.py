"""Between the protocol's packed addresses and those that sockets take. Nothing resolves a name."""

import socket
from collections.abc import Callable
from typing import Any, TypeVar

# Anyone can fill these caches, by forging sources. So only a pack, which needs it, gets much room.
CACHED, FOR_EACH_PORT, MAX_CACHED = 1024, 32, 1 << 15

_MAPPED = bytes(10) + b"\xff\xff"

K = TypeVar("K")
V = TypeVar("V")


class _Cache(dict[K, V]):
    """Starts afresh when it is full, which makes it lighter and quicker than an LRU."""

    room = CACHED

    def __init__(self, convert: Callable[[K], V]) -> None:
        self._convert = convert

    def __missing__(self, key: K) -> V:
        if len(self) >= self.room:
            self.clear()
        value = self[key] = self._convert(key)
        return value


def make_room() -> None:
    """Another port has opened in this process."""
    _Cache.room = min(_Cache.room + FOR_EACH_PORT, MAX_CACHED)


def _packed(address: tuple[Any, ...]) -> bytes:
    host, port = address[0].partition("%")[0], int(address[1])
    ip = socket.inet_pton(socket.AF_INET6 if ":" in host else socket.AF_INET, host)
    return ip.removeprefix(_MAPPED) + port.to_bytes(2)


def _plain(address: bytes) -> tuple[str, int]:
    family = socket.AF_INET if len(address) == 6 else socket.AF_INET6
    return socket.inet_ntop(family, address[:-2]), int.from_bytes(address[-2:])


def _mapped(address: bytes) -> tuple[str, int]:
    """As an IPv6 socket takes it."""
    return _plain(_MAPPED + address if len(address) == 6 else address)


packed = _Cache(_packed).__getitem__
plain = _Cache(_plain).__getitem__
mapped = _Cache(_mapped).__getitem__
