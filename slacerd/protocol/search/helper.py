"""What a peer does for other peers' searches.

- Only the searcher's own neighbours spread a search, so it cannot flood, and each of them knows at
  first hand whom to charge for it.
- A peer that knows where to pass a search does that instead of spreading it. So the better known a
  peer is, the less it costs to find.
- An answer goes back only to the peer that brought the search, and never to an address in it.
- Nothing is promised: whatever is over a rate is dropped, and the searcher has other ways.
"""

from collections.abc import Callable
from random import Random
from typing import NamedTuple

from slacerd.common.bounded import BoundedDict
from slacerd.common.rate import RateLimiter, TokenBucket
from slacerd.protocol import messages as m
from slacerd.protocol.address import ID_SIZE, Contact
from slacerd.protocol.search import basics
from slacerd.protocol.search.basics import LOOK_UP, NOTHING, SPREAD, SearchingNode

FAN_OUT = 13  # With 17 neighbours asked, a search and its answers stay under 300 messages.
ANSWERS = 3  # That the peer which is sought sends for one search.
MAX_WAYS = 1024
WAY_LIFE = 2  # Timeouts for which the way back is remembered.
MAX_ADVERTS, MAX_ADVERTS_OF_GROUP = 256, 16
ADVERT_LIFE = 400  # Cycles. An advertiser comes round to each neighbour in about half of that.
NEWEST = 3  # A search goes to one of so many of the newest advertisers, as old ones may be dead.
# Rates for each cycle, with their bursts. The first is for all of a host group's messages. The
# others are for searches that are spread: for a peer, for a host group, and for all strangers.
MESSAGES, PEER_SPREADS, GROUP_SPREADS, STRANGER_SPREADS = (64, 512), (2, 64), (4, 128), (8, 256)
MAX_RATED = 256


class _Way(NamedTuple):
    back: Contact
    until: float
    asked: list[bytes]  # Those that may still answer. Each may once, so none shuts others out.
    answered: list[bytes]  # Those that have had this peer's own answer.


class _HeldAdvert(NamedTuple):
    peer: Contact
    group: bytes
    keys: bytes
    until: float


class SearchHelper:
    def __init__(
        self, node: SearchingNode, rng: Random, name_of: Callable[[bytes], str | None]
    ) -> None:
        """`name_of` gives the name of this peer's overlay that has some key, if there is one."""
        self.adverts = BoundedDict[bytes, _HeldAdvert](MAX_ADVERTS)  # By id.
        self._node = node
        self._rng = rng
        self._name_of = name_of
        self._ways = BoundedDict[bytes, _Way](MAX_WAYS)  # By the search's token.
        self._messages, self._peer_spreads, self._group_spreads = (
            RateLimiter[bytes](rate, burst, MAX_RATED)
            for rate, burst in (MESSAGES, PEER_SPREADS, GROUP_SPREADS)
        )
        self._stranger_spreads = TokenBucket(*STRANGER_SPREADS)

    def admits(self, sender: Contact, now: float) -> bool:
        """Charge one message to the sender's host group, and say if it is within its rate."""
        node = self._node
        return self._messages.take(node.membership.group(sender), now / node.cycle)

    def known(self, key: bytes, but: bytes = b"") -> list[Contact]:
        """Return the peers that may be what this key stands for, the likeliest first."""
        node = self._node
        if len(key) == ID_SIZE:
            peer = basics.friend_or_seat(node, key) or node.met.get(key)
            return [peer] if peer and key != but else []
        adverts = reversed(self.adverts.values())
        return [one.peer for one in adverts if key in one.keys and one.peer.id != but][:NEWEST]

    def on_search(self, sender: Contact, search: m.Search, now: float) -> None:
        node, (token, key, hops, scope) = self._node, search
        scope = max(scope, basics.scope_of(node, sender))
        if key == node.me.id or self._name_of(key):
            self._answer(sender, token, key, scope, now)
        elif hops == NOTHING or token in self._ways:
            return
        elif known := self.known(key, but=sender.id):
            self._pass_on(
                sender, m.Search(token, key, NOTHING, scope), [self._rng.choice(known)], now
            )
        elif hops == SPREAD and self._may_spread(sender, now):
            others = [one for one in basics.neighbours(node, self._rng, key) if one.id != sender.id]
            self._pass_on(sender, m.Search(token, key, LOOK_UP, scope), others[:FAN_OUT], now)
            node.driver.send(sender, m.Spreading(token, node.met.short_ids()))

    def on_found(self, sender: Contact, found: m.Found, now: float) -> None:
        """Pass another peer's answer back. Its signature is for the searcher to check."""
        node, way = self._node, self._ways.get(found.token)
        if way is None or sender.id not in way.asked:
            return
        way.asked.remove(sender.id)
        if not is_in_scope(found, basics.scope_of(node, way.back)):
            node.stats.drops["private_address"] += 1
            return
        node.driver.mention(Contact(found.id, found.address), way.back)
        node.driver.send(way.back, found)

    def on_advert(self, sender: Contact, advert: m.Advert, now: float) -> None:
        node, adverts = self._node, self.adverts
        group = node.membership.group(sender)
        adverts.pop(sender.id, None)
        if not advert.keys:
            return
        of_group = [id for id, one in adverts.items() if one.group == group]
        if len(of_group) >= MAX_ADVERTS_OF_GROUP:
            del adverts[of_group[0]]
        adverts[sender.id] = _HeldAdvert(sender, group, advert.keys, now + ADVERT_LIFE * node.cycle)
        if advert.token:
            self._introduce(sender, advert, now)

    def forget_old(self, now: float) -> None:
        self._ways.evict_while(lambda way: way.until < now)
        self.adverts.evict_while(lambda advert: advert.until < now)

    def _introduce(self, sender: Contact, advert: m.Advert, now: float) -> None:
        """Have a member of one of the advertiser's overlays answer it, as if it had searched."""
        keys = basics.split(advert.keys, m.KEY_SIZE)
        shared = [key for key in keys if self._name_of(key) or self.known(key, but=sender.id)]
        if shared:
            search = m.Search(advert.token, self._rng.choice(shared), LOOK_UP, basics.HOST)
            self.on_search(sender, search, now)

    def _may_spread(self, sender: Contact, now: float) -> bool:
        node, cycles = self._node, now / self._node.cycle
        allowed = (
            self._peer_spreads.take(sender.id, cycles)
            and self._group_spreads.take(node.membership.group(sender), cycles)
            and (sender.id in node.links or self._stranger_spreads.take(cycles))
        )
        if not allowed:
            node.stats.drops["rate_limited"] += 1
        return allowed

    def _pass_on(self, sender: Contact, search: m.Search, to: list[Contact], now: float) -> None:
        self._way(search.token, sender, now).asked.extend(peer.id for peer in to)
        for peer in to:
            self._node.driver.send(peer, search)

    def _way(self, token: bytes, back: Contact, now: float) -> _Way:
        if token not in self._ways:
            self._ways[token] = _Way(back, now + WAY_LIFE * self._node.requests.timeout, [], [])
        return self._ways[token]

    def _answer(self, sender: Contact, token: bytes, key: bytes, scope: int, now: float) -> None:
        """A search arrives by several ways. A few are answered, since some may drop the answer."""
        node, way = self._node, self._way(token, sender, now)
        if len(way.answered) >= ANSWERS or sender.id in way.answered:
            return
        way.answered.append(sender.id)
        public, introducers = node.driver.whereabouts()
        address = next((a for a in (node.me.address, public) if basics.fits(a, scope)), b"")
        introducers = tuple(a for a in introducers if basics.fits(a, scope))
        found = m.Found(token, key, node.me.id, address, introducers, node.signer.public, b"")
        signed = basics.signed_part(found, self._name_of(key) or "")
        signature = node.signer.sign(signed, node.driver.entropy(64))
        node.driver.send(sender, found._replace(signature=signature))


def is_in_scope(found: m.Found, scope: int) -> bool:
    """An answer is signed, so one that names an address out of scope must be dropped whole."""
    return all(basics.fits(a, scope) for a in (found.address, *found.introducers) if a)
