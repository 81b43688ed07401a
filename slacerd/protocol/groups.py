"""Host groups: the unit in which peers are counted, because identities cost nothing.

- A public IPv4 address counts in its /24, and a public IPv6 address in its /48.
- A loopback or private address is, with its port, a group of its own. Whoever is there is on the
  operator's own network, where many honest peers share one prefix.
"""

from functools import lru_cache
from ipaddress import ip_network

from slacerd.protocol.address import is_loopback, unpack_address


def is_private(address: bytes) -> bool:
    """Whether it is in RFC 1918's ranges, 100.64.0.0/10 or fc00::/7."""
    first, second = address[0], address[1]
    if len(address) != 6:
        return first & 0xFE == 0xFC
    return (
        first == 10
        or (first == 172 and second & 0xF0 == 16)
        or (first == 192 and second == 168)
        or (first == 100 and second & 0xC0 == 64)
    )


def is_public(address: bytes) -> bool:
    return not is_loopback(address) and not is_private(address)


@lru_cache(4096)
def host_group(address: bytes) -> bytes:
    """The group of a packed address. A /24 takes 3 bytes, a /48 takes 7, an address 6 or 18."""
    if not address or is_loopback(address) or is_private(address):
        return address
    # The seventh byte keeps a /48 apart from an IPv4 address with its port.
    return address[:3] if len(address) == 6 else address[:6] + b"\0"


def group_name(group: bytes) -> str:
    """A group as an operator reads it: `198.18.7.0/24`, `2001:db8:1::/48` or `10.0.0.5:7470`."""
    if len(group) == 3:
        return str(ip_network((group + b"\0", 24)))
    if len(group) == 7:
        return str(ip_network((group + bytes(9), 48)))
    return str(unpack_address(group)) if group else ""
