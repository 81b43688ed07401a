"""What the parts of the search share: keys, signed answers, address scopes and neighbours."""

from hashlib import blake2b
from random import Random
from typing import Protocol

from slacerd.common.timers import Timers
from slacerd.protocol import messages as m
from slacerd.protocol.address import Contact, is_loopback, is_plausible
from slacerd.protocol.driver import Driver
from slacerd.protocol.groups import is_public
from slacerd.protocol.links import Friendship
from slacerd.protocol.membership import Membership
from slacerd.protocol.met import Met
from slacerd.protocol.overlay import Overlay
from slacerd.protocol.requests import Requests
from slacerd.protocol.stats import Stats

# What the receiver of a search does, if it is not itself what is sought. See `Search.hops`.
NOTHING, LOOK_UP, SPREAD = 0, 1, 2
# How far a search has come, and so which addresses its answer may name. See `Search.scope`.
HOST, LAN, INTERNET = 0, 1, 2

_LABEL = b"slacerd found 1"


class Signs(Protocol):
    public: bytes

    def sign(self, message: bytes, noise: bytes) -> bytes: ...


class SearchingNode(Protocol):
    """What the search uses of the node."""

    me: Contact
    driver: Driver
    cycle: float
    scoped: bool
    timers: Timers
    stats: Stats
    requests: Requests
    membership: Membership
    met: Met
    overlays: dict[str, Overlay]
    links: dict[bytes, Friendship]

    @property
    def signer(self) -> Signs: ...


def key_of(name: str) -> bytes:
    """Return what stands for an overlay in searches and adverts."""
    return blake2b(name.encode(), digest_size=m.KEY_SIZE, person=b"slacerd overlay").digest()


def split(joined: bytes, size: int) -> list[bytes]:
    return [joined[at : at + size] for at in range(0, len(joined), size)]


def signed_part(found: m.Found, name: str) -> bytes:
    """`name` is the overlay's, or empty. It is never sent, so only those who know it can answer."""
    parts = (found.key, name.encode(), found.address, *found.introducers)
    return _LABEL + found.token + b"".join(len(part).to_bytes(2) + part for part in parts)


def is_signed(found: m.Found, name: str) -> bool:
    """Say whether the peer that the answer names has signed it."""
    from slacerd.protocol import crypto  # A peer that only passes searches on needs no ciphers.

    key, signed = found.signing_key, signed_part(found, name)
    return crypto.verify(key, found.signature, signed) and crypto.id_of(key) == found.id


def scope_of(node: SearchingNode, peer: Contact) -> int:
    """Return how far away a peer is. A node without address scopes takes everyone for its LAN."""
    address = node.driver.proved_address(peer.id) or peer.address
    relayed = node.driver.is_relayed(peer.id)  # Then it may be anywhere.
    if is_loopback(address) and not relayed:
        return HOST
    return INTERNET if node.scoped and (relayed or is_public(address)) else LAN


def fits(address: bytes, scope: int) -> bool:
    """Say whether the address may be told so far, or be believed from so far."""
    return is_plausible(address, scope == HOST) and (scope != INTERNET or is_public(address))


def neighbours(node: SearchingNode, rng: Random, key: bytes = b"") -> list[Contact]:
    """Return the peers to ask, in a random order. A room's friends are not among them.

    Under `steady` friends come first, since their sessions are open. Under the paper's rule they
    do not, since friends there have most of their own friends in common. Nor do they if `key` is
    an overlay's: a search for that is repeated, and should reach other peers each time.
    """
    friends = {
        id: link.peer
        for overlay in node.overlays.values()
        if not overlay.is_room
        for id, link in overlay.friendships.items()
    }
    others = [peer for peer in node.membership.known() if peer.id not in friends]
    if node.membership.sampler is None or len(key) == m.KEY_SIZE:
        return _shuffled([*friends.values(), *others], rng)
    return _shuffled(list(friends.values()), rng) + _shuffled(others, rng)


def friend_or_seat(node: SearchingNode, id: bytes) -> Contact | None:
    held = node.links.get(id) or node.membership.seats.get(id)
    return held.peer if held else None


def _shuffled(peers: list[Contact], rng: Random) -> list[Contact]:
    return sorted(peers, key=lambda _: rng.random())  # Quicker than `shuffle`.
