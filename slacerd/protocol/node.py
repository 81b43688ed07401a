"""A whole peer as a state machine, with no sockets and no clock: one overlay for each application.

- The driver passes in a message or a wake-up, with the time. Whatever the node does in return goes
  out through the driver.
- `deadline` is the time at which the node next wants waking. Waking it early is harmless.
- Time is any count of seconds that never goes back. A node that is woken late shifts its timetable,
  and never catches up in a burst.
- A *visitor* is a caller with no address of its own, such as `slacerd query`. It may ask for the
  node's state, but never becomes a friend.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from random import Random
from typing import TYPE_CHECKING, Any

from slacerd.common.timers import Timers
from slacerd.errors import InputError, SlacerdError
from slacerd.protocol import messages as m
from slacerd.protocol.address import Contact
from slacerd.protocol.driver import Driver
from slacerd.protocol.links import Friendship
from slacerd.protocol.membership import Membership
from slacerd.protocol.met import Met
from slacerd.protocol.newscast import Newscast
from slacerd.protocol.overlay import Blueprint, Overlay
from slacerd.protocol.queries import Query, answer_query
from slacerd.protocol.records import Records
from slacerd.protocol.requests import Requests, Then
from slacerd.protocol.sampler import Sampler
from slacerd.protocol.stats import Stats

if TYPE_CHECKING:
    from slacerd.protocol.crypto import Signer
    from slacerd.protocol.search.service import SearchService

TIMEOUT = 0.8  # Cycles that a question waits for its answer,
MIN_TIMEOUT = 0.5  # but at least this many seconds.
MIN_STEPS = 8  # Wake-ups in a cycle, so that timeouts are noticed in time.
MAX_BANNED = 4096


class Node:
    role = "honest"  # Experiments also have nodes that cheat.
    members: frozenset[bytes] | None = None  # The only ids that may take part, if not all.

    def __init__(
        self,
        me: Contact,
        blueprints: Sequence[Blueprint],
        driver: Driver,
        *,
        cycle: float,
        rng: Random,
        now: float,
        secret_key: bytes = b"",
        scoped: bool = False,
    ) -> None:
        """The address in `me` is one to advertise. If it is empty, others use what they observe.

        A `scoped` node neither tells private addresses to public peers, nor takes any from them.
        """
        # Keep to 29 attributes. With any more, CPython reads them all more slowly.
        self.me = me
        self.driver = driver
        self.send = driver.send
        self.cycle = cycle
        self.rng = rng
        self.now = now
        self.secret_key = secret_key
        self.scoped = scoped
        # A timer that an application sets in its constructor must not call the driver yet.
        self.deadline = -math.inf
        self.timers = Timers(self._timer_set)
        self.stats = Stats()
        self.requests = Requests(max(TIMEOUT * cycle, MIN_TIMEOUT), self.stats, driver.entropy)
        # When each friend and each sampled peer was last heard, whatever the message or overlay.
        self.heard: dict[bytes, float] = {}
        self.banned: dict[bytes, None] = {}  # Ids, the oldest first.
        self.newscast = self.make_newscast()
        self.membership = Membership(self, self.newscast)
        self.met = Met()
        self.links: dict[bytes, Friendship] = {}  # By the friend's id, in any overlay.
        self._signer: Signer | None = None
        self._search: SearchService | None = None
        self._records = Records(cycle, self.stats)
        self._soon: deque[Callable[[], object]] = deque()
        self._busy = False  # Whether it is handling a message or a wake-up.
        self.overlays = {plan.app.name: Overlay(self, plan) for plan in blueprints}
        # A cycle is cut into equal steps. Each overlay spreads its games over them.
        self._steps = max(MIN_STEPS, *(plan.rules.games for plan in blueprints))
        self._step = rng.randrange(self._steps)
        self._next_step = now + rng.random() * cycle / self._steps
        self.deadline = min(self._next_step, self.timers.due)

    @property
    def signer(self) -> "Signer":
        """It is made on first use, since most peers never sign."""
        if self._signer is None:
            from slacerd.protocol.crypto import Signer

            self._signer = Signer(self.secret_key)
        return self._signer

    @property
    def search(self) -> "SearchService":
        """It is made on first use, since in many networks nobody ever searches."""
        if self._search is None:
            from slacerd.protocol.search.service import SearchService

            self._search = SearchService(self)
        return self._search

    @property
    def sampler(self) -> Sampler | None:
        return self.membership.sampler

    def make_newscast(self) -> Newscast:
        """Experiments override this, to make peers that gossip lies."""
        return Newscast(self.me.id, self.cycle, self.rng)

    # What the driver and the operator can ask for.

    def join(self, seed: Contact) -> None:
        """Gossip with a peer, of which only the address need be known."""
        self.membership.join(seed)

    def known(self) -> list[Contact]:
        """Return the peers that it has lately heard of. With none, it is cut off."""
        return self.membership.known()

    def open_room(self, blueprint: Blueprint) -> Overlay:
        name = blueprint.app.name
        if name in self.overlays:
            raise InputError(f"the overlay {name} is open already; use it, or give another name")
        if sum(overlay.is_room for overlay in self.overlays.values()) >= m.MAX_ROOMS:
            raise SlacerdError(f"{m.MAX_ROOMS} overlays have been opened already; close one first")
        room = self.overlays[name] = Overlay(self, blueprint, is_room=True)
        self._steps = max(self._steps, blueprint.rules.games)
        self.search.add(room)
        return room

    def close_room(self, room: Overlay) -> None:
        """Say goodbye to its friends, and forget it."""
        room.close()
        del self.overlays[room.name]
        self.search.remove(room)

    def ban(self, id: bytes) -> None:
        """End every link to this id, and make none until it is unbanned."""
        if id not in self.banned and len(self.banned) >= MAX_BANNED:
            raise SlacerdError(f"{MAX_BANNED:,} peers are banned already; unban one first")
        self.banned[id] = None
        for overlay in self.overlays.values():
            overlay.unlink(id)

    def unban(self, id: bytes) -> None:
        self.banned.pop(id, None)

    def _needs_relayed_peers(self) -> bool:
        return any(not one.is_room and one.wants_relayed_peers() for one in self.overlays.values())

    def wants_relay_to(self, peer: Contact) -> bool:
        """Decide whether to talk to a peer that only a relay can reach, or to sample another."""
        if self.sampler is None or peer.id in self.links or self._needs_relayed_peers():
            return True
        self.sampler.relayed(peer)
        return False

    def on_balancer(self, address: bytes, behind: Sequence[Contact]) -> None:
        """The address leads to several peers. `behind` has some of them at their own addresses."""
        own = {peer.id: peer for peer in behind}
        for overlay in self.overlays.values():
            for id, link in list(overlay.links.held.items()):
                if link.peer.address == address and id in own:
                    link.peer = own[id]
                elif link.peer.address == address:
                    overlay.links.drop(id)
        for peer in self.newscast.peers():
            if peer.address == address:
                self.newscast.forget(peer)

    def probe(self, peer: Contact, then: Callable[[bytes], None]) -> None:
        """Find out who answers there, without joining it. `then` gets the id, or nothing."""
        self.ask(peer, m.GetState, ("",), lambda who, answer, _: then(who.id if answer else b""))

    def leave(self) -> None:
        """Drop every link. A node that is kept running makes new ones."""
        for overlay in self.overlays.values():
            overlay.links.leave()
        self._finish()

    def defect(self) -> None:
        """Take the strategies that an experiment starts with."""
        for overlay in self.overlays.values():
            overlay.started_as = overlay.guard.strategies[-1]
            overlay.set_strategy(overlay.started_as)

    def suspect(self, peer: Contact) -> None:
        """The peer may be dead. Stop naming it, or those who copy our links would link to it."""
        for overlay in self.overlays.values():
            if link := overlay.links.held.get(peer.id):
                link.suspect = True

    def unlinked(self, id: bytes) -> None:
        """An overlay's link to this peer has ended. Another overlay may still have one."""
        self.links.pop(id, None)
        for overlay in self.overlays.values():
            if link := overlay.friendships.get(id):
                self.links[id] = link

    def ask(
        self,
        peer: Contact,
        kind: Callable[..., m.Message],
        fields: tuple[Any, ...],
        then: Then,
        context: Any = None,
    ) -> None:
        if not self._busy:  # An application asks between two inputs.
            self.now = max(self.now, self.driver.clock())
        token = self.requests.open(peer, self.now, then, context)
        self.send(peer, m.build(kind, (token, *fields)))

    def _delay(self, id: bytes) -> float:
        """Only a friend may have longer to answer, or strangers could hold up the rules."""
        path = self.driver.path(id)
        return path.outbound + path.inbound if id in self.links else 0.0

    def _timer_set(self) -> None:
        if self.timers.due < self.deadline:
            self.deadline = self.timers.due
            self.driver.deadline_moved()

    def call_soon(self, function: Callable[[], object]) -> None:
        """Call the function once the present message or wake-up has been handled."""
        self._soon.append(function)
        if not self._busy:
            self.timers.call_at(self.driver.clock(), self._finish)

    def application_failed(self, overlay: str, error: Exception) -> None:
        self.stats.drops["application_error"] += 1
        self.driver.failed(overlay, error)

    # Time passes.

    def wake(self, now: float) -> None:
        self.now, self._busy = now, True
        try:
            if now >= self._records.due:
                self._records.take(now)
            if now >= self._next_step:
                late, step = now - self._next_step, self.cycle / self._steps
                self.stats.lag += (min(late, self.cycle) - self.stats.lag) / self._steps
                self._next_step = max(self._next_step + step, now + step / 2)
                self.requests.expire(now, self.driver.silent, self._delay)
                self._take_step()
            if now >= self.timers.due:
                self.timers.fire(now)
            if self._soon:
                self._finish()
        finally:
            self.deadline, self._busy = min(self._next_step, self.timers.due), False

    def doze(self) -> bool:
        """Skip the coming steps, if they have nothing to do. Returns whether it skipped any.

        It still wakes at the start and the middle of a cycle, and when a request times out.
        """
        overlays = self.overlays.values()
        if not all(one.is_idle() for one in overlays) or (
            self.sampler and self.sampler.has_candidates
        ):
            return False
        steps, middle = self._steps, self._steps // 2
        idle = (middle if self._step < middle else steps) - self._step - 1
        until_timeout = (self.requests.next_timeout - self._next_step) * steps / self.cycle
        skipped = math.ceil(min(idle, until_timeout))
        self._skip(max(skipped, 0))
        return skipped > 0

    def rouse(self) -> None:
        """End a doze, because there is work after all. The steps still ahead are taken."""
        ahead = (self._next_step - self.driver.clock()) * self._steps / self.cycle
        # The 0.01 keeps a rounding error from bringing back a step that was taken.
        self._skip(-int(max(ahead - 0.01, 0)))
        self.driver.deadline_moved()

    def _skip(self, steps: int) -> None:
        self._step += steps
        self._next_step += steps * self.cycle / self._steps
        self.deadline = min(self._next_step, self.timers.due)

    def _finish(self) -> None:
        while self._soon:
            self._soon.popleft()()

    def _take_step(self) -> None:
        steps = self._steps
        step = self._step = (self._step + 1) % steps
        for overlay in self.overlays.values():
            # This is true in `games` of the steps, spread evenly.
            if step * overlay.rules.games % steps < overlay.rules.games:
                overlay.take_turn()
            if step == 0:
                overlay.new_cycle()
                friends = len(overlay.friendships)
                if overlay.random_peers.begin_search_if_rare(friends, overlay.cycles):
                    self.search.add(overlay)
        if step == steps // 2:
            self.stats.cycles += 1
            self.membership.new_cycle()
            self._forget_strangers()
            if self._search:
                self._search.new_cycle(self.now)
        self.membership.step()

    def _forget_strangers(self) -> None:
        """Keep `heard` to friends and sampled peers, and at most as many others."""
        seats = self.membership.seats
        if len(self.heard) > 2 * (len(self.links) + len(seats)):
            for id in self.heard.keys() - self.links.keys() - seats.keys():
                del self.heard[id]

    # A message has come.

    def receive(self, sender: Contact, message: m.Message, now: float) -> None:
        self.now, self._busy = now, True
        try:
            if now >= self._records.due:
                self._records.take(now)  # Before the message can change what is recorded.
            kind = type(message)
            if sender.address:
                if sender.id in self.heard:
                    self.heard[sender.id] = now
                else:
                    self.met.add(sender)
            if sender.id == self.me.id:
                self.stats.drops["from_self"] += 1
            elif kind in _FROM_ANYONE:
                _FROM_ANYONE[kind](self, sender, message)
            elif not sender.address:
                self.stats.drops["from_visitor"] += 1
            elif kind in _SEARCHING:
                self.search.receive(sender, message, now)  # type: ignore[arg-type]
            elif kind not in _FOR_AN_OVERLAY:
                self.requests.answer(sender, message, now)  # type: ignore[arg-type]
            elif overlay := self.overlays.get(message.overlay):  # type: ignore[union-attr]
                _FOR_AN_OVERLAY[kind](overlay, sender, message)
            else:
                self._on_unknown_overlay(sender, message)
            if self._soon:
                self._finish()
        finally:
            self._busy = False

    def _on_unknown_overlay(self, sender: Contact, message: m.Message) -> None:
        self.stats.drops["unknown_overlay"] += 1
        if isinstance(message, m.AddLink):
            self.send(sender, m.DropLink(message.overlay, message.version + 1))
        elif isinstance(message, m.Request):
            self.send(sender, m.NoLink(message.token, message.overlay, message.version + 1))

    def _on_gossip(self, sender: Contact, gossip: m.Gossip) -> None:
        self.membership.on_gossip(sender, gossip)

    def _on_query(self, sender: Contact, query: Query) -> None:
        answer_query(sender, query, self.overlays, self._records, self.send, self.now)


# The handler of each kind of message. Any other kind is an answer, and goes to whoever asked.
_FROM_ANYONE: dict[type, Callable[[Node, Contact, Any], None]] = {
    m.Gossip: Node._on_gossip,
    m.GetState: Node._on_query,
    m.Record: Node._on_query,
    m.Fetch: Node._on_query,
}
_SEARCHING = {m.Search, m.Spreading, m.Found, m.Advert}
_FOR_AN_OVERLAY: dict[type, Callable[[Overlay, Contact, Any], None]] = {
    m.AddLink: Overlay.on_add_link,
    m.DropLink: Overlay.on_drop_link,
    m.Request: Overlay.on_request,
    m.Note: Overlay.on_note,
    m.AskAbout: Overlay.on_ask_about,
}
