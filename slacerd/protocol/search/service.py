"""The search as the node sees it: it takes the messages, and says when to search for what.

It is made when it is first needed. It has a generator of its own, so that searching does not change
which random numbers the rules draw.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from random import Random

from slacerd.common.backoff import Backoff
from slacerd.common.bounded import BoundedDict
from slacerd.protocol import messages as m
from slacerd.protocol.address import Contact
from slacerd.protocol.overlay import Overlay
from slacerd.protocol.search import basics
from slacerd.protocol.search.advertiser import Advertiser
from slacerd.protocol.search.basics import SearchingNode
from slacerd.protocol.search.helper import SearchHelper, is_in_scope
from slacerd.protocol.search.searcher import ENOUGH_MEMBERS, Searcher

MAX_CACHED = 256
EAGER = 5  # Searches that a lone member makes with no rest between them.

Then = Callable[[Contact | None], None]


@dataclass(slots=True)
class _Advertised:
    overlay: Overlay
    rests: Backoff = field(default_factory=lambda: Backoff(1.5, 4096))  # In cycles.
    due: float = 0.0
    friends: int = 0  # At the last look.
    eager: int = EAGER

    def begin_again(self) -> None:
        self.rests.reset()
        self.due, self.eager = 0.0, EAGER


class SearchService:
    def __init__(self, node: SearchingNode) -> None:
        rng = Random(node.driver.entropy(16))
        self._node = node
        self._helper = SearchHelper(node, rng, self._name_of)
        self._searcher = Searcher(node, rng, self._helper.known)
        self._advertiser = Advertiser(node, rng)
        self._advertised: dict[bytes, _Advertised] = {}  # By key.
        # A peer also answers for an overlay that it has no need to advertise.
        self._names = {basics.key_of(n): n for n, one in node.overlays.items() if not one.is_room}
        self._cache = BoundedDict[bytes, Contact](MAX_CACHED)
        self._callers: dict[bytes, list[Then]] = {}  # By the id that they wait for.

    # Peers.

    def find(self, id: bytes, then: Then, fresh: bool = False) -> None:
        """Find where to call a peer. `then` is called once, later, and with None if nobody knows.

        Use `fresh` if the peer was silent where it was last found. Raises `Busy`.
        """
        node = self._node
        if fresh:
            self._cache.pop(id, None)
        if not fresh and (known := basics.friend_or_seat(node, id) or self._cache.get(id)):
            node.timers.call_at(node.driver.clock(), partial(then, known))
        else:
            self._searcher.start(id, partial(self._not_found, id, fresh))
            self._callers.setdefault(id, []).append(then)

    def _not_found(self, id: bytes, fresh: bool) -> None:
        """A peer of an earlier release cannot answer, but this one may have met it."""
        self._tell_callers(id, None if fresh else self._node.met.get(id))

    def _tell_callers(self, id: bytes, peer: Contact | None) -> None:
        for then in self._callers.pop(id):
            then(peer)

    # Overlays.

    def add(self, overlay: Overlay) -> None:
        """Look for this overlay's members, and let them find this peer."""
        key = basics.key_of(overlay.name)
        self._names[key] = overlay.name
        self._advertised[key] = _Advertised(overlay)
        self._advertiser.advertise(b"".join(self._advertised))
        self._search_if_due(key, self._node.driver.clock())

    def remove(self, overlay: Overlay) -> None:
        key = basics.key_of(overlay.name)
        del self._names[key], self._advertised[key]
        self._advertiser.advertise(b"".join(self._advertised))
        self._searcher.stop(key)

    def new_cycle(self, now: float) -> None:
        self._helper.forget_old(now)
        self._advertiser.new_cycle()
        cut_off = self._advertised and not self._node.membership.known()
        for key, one in self._advertised.items():
            if cut_off:  # Search as soon as the network is back, however long that takes.
                one.begin_again()
            else:
                self._search_if_due(key, now)

    def _search_if_due(self, key: bytes, now: float) -> None:
        """A lone member searches ever more rarely. One with few friends makes sure, just once."""
        one = self._advertised[key]
        friends = sum(link.confirmed for link in one.overlay.friendships.values())
        if friends < one.friends:  # That friend may have held the room together.
            one.begin_again()
        one.friends = friends
        wanted = not friends or (friends < ENOUGH_MEMBERS and one.rests.tries < 2)
        if wanted and now >= one.due:
            if one.eager and not friends:
                one.eager -= 1
                self._searcher.stop(key)
            else:
                one.due = now + one.rests.next() * self._node.cycle
            self._searcher.start(key)

    def _name_of(self, key: bytes) -> str | None:
        return self._names.get(key)

    # Messages.

    def receive(self, sender: Contact, message: m.Searching, now: float) -> None:
        node, helper, searcher = self._node, self._helper, self._searcher
        if not helper.admits(sender, now):
            node.stats.drops["rate_limited"] += 1
        elif isinstance(message, m.Search):
            if message.token not in searcher.by_token:  # Otherwise it is ours, come back.
                helper.on_search(sender, message, now)
        elif isinstance(message, m.Advert):
            helper.on_advert(sender, message, now)
        elif isinstance(message, m.Spreading):
            searcher.on_spreading(sender, message)
        elif not is_in_scope(message, basics.scope_of(node, sender)):
            node.stats.drops["private_address"] += 1
        elif search := searcher.by_token.get(message.token):
            if message.key == search.key:
                self._on_answer(sender, message, search.answered)
        elif message.token in self._advertiser.tokens:
            del self._advertiser.tokens[message.token]
            self._on_answer(sender, message, set())
        else:
            helper.on_found(sender, message, now)

    def _on_answer(self, sender: Contact, found: m.Found, answered: set[bytes]) -> None:
        node, id, advertised = self._node, found.id, self._advertised.get(found.key)
        overlay = advertised.overlay if advertised else None
        wanted = not overlay.bars(id) if overlay else id == found.key and id in self._callers
        if not wanted or id in answered or id == node.me.id:
            return
        if not basics.is_signed(found, overlay.name if overlay else ""):
            node.stats.drops["forged_answer"] += 1
            return
        answered.add(id)
        # With no address that may be told so far, it is called by way of whoever leads to it.
        peer = Contact(id, found.address or next(iter(found.introducers), sender.address))
        node.driver.reach_through(id, found.introducers)
        if overlay:
            overlay.on_found(peer)
        else:
            self._cache[id] = peer
            self._searcher.stop(id)
            self._tell_callers(id, peer)
