"""The rule for real use: SLACER in which only what a peer sees at first hand counts.

1. Sample. Random peers come from the sampler, which an attacker cannot flood.
2. Anchor. A peer invites some friends from the sample, and keeps a few whatever their score.
3. Judge. A friend that refuses, does harm or never answers is dropped, and refused for a time.
4. Copy. A peer below its aspiration tries the best friend of one of its best friends.
5. Admit. A host group has one place, and a stranger displaces only a poor friend or one on trial.

Those are a cooperator's rules (docs/explanation/rules.md). A defector follows Figure 1.
"""

import math
from functools import partial

from slacerd.rules.comparing import Player
from slacerd.rules.interface import (
    AddLink,
    BoundedDict,
    Contact,
    Held,
    OverlayView,
    Parting,
    RateLimiter,
    Refusal,
    RuleSettings,
    State,
    at_most,
)
from slacerd.rules.offences import DROPPED, HARMFUL, REFUSED, Offender
from slacerd.rules.places import Place, Places
from slacerd.rules.slacer import Slacer
from slacerd.rules.turns import Turns

# Times are in cycles.
PATIENCE = 3  # For which a peer puts up with harm, with too few friends, or with doing badly.
YOUNG = 12  # For which a link is young.
ASK_AGAIN = 3  # Before the same peer is invited again.
CALL_LOST, LONG_LOST = 4, 128  # Between two calls to lost friends, and until those become rare.
DISPLACE_AGAIN = 100  # Before the same host group may push another friend out.
MERGE_AGAIN = 128  # Between two invitations to found members that were not needed as friends.

MUTATION = 0.25  # The share of its tries that a peer spends on random peers.
MAX_REBUFFS = 32  # A whole sample. After that, a peer that nobody keeps asks only now and then.
MAX_REMEMBERED = 1024  # Peers that were invited, and groups that pushed a friend out.


class Steady(Slacer):
    """The default rule of every application but the Prisoner's Dilemma."""

    defaults = RuleSettings.named("steady")
    sampled = True
    probe_after = 10  # With four probes, a dead friend is noticed within 14 cycles.

    def __init__(self, overlay: OverlayView, settings: RuleSettings) -> None:
        super().__init__(overlay, settings)
        self._places = Places(settings.view_size, overlay.friendships)
        self._arriving: Place | None = None  # The place of the link that is being made.
        self._inviting: dict[bytes, Place] = {}  # Those whose state has been asked for.
        self._resting = BoundedDict[bytes, int](MAX_REMEMBERED)  # When each may be invited again.
        self._lost = BoundedDict[bytes, Contact](settings.view_size)
        self._displacing = RateLimiter[bytes](1 / DISPLACE_AGAIN, 1, MAX_REMEMBERED)
        self._turns = Turns(overlay, settings.games)
        self._rebuffs = 0  # Invited peers in a row that refused the link, or ended it at once.
        self._next_draw = self._lost_at = 0
        self._may_lack_friends = True
        self._short_for = PATIENCE + 1 if overlay.is_room else 0  # A room may have nobody else.
        self._next_merge = 0
        self._converted = -PATIENCE  # The cycle in which it last turned cooperator.

    def on_turn(self) -> None:
        if not self.overlay.cooperative:
            super().on_turn()
            return
        if self._may_lack_friends:
            self._may_lack_friends = self._draw_if_needed()
        if self.overlay.takes_turns:
            self._turns.take()

    def on_cycle(self) -> None:
        overlay, places = self.overlay, self._places
        self._may_lack_friends = True
        self._short_for = self._short_for + 1 if len(places.groups()) < places.to_invite else 0
        self._resting.evict_while(lambda until: until <= overlay.cycles)
        if any(place.invited and overlay.cycles - place.since == 2 for place in places.values()):
            self._rebuffs = 0
        if self._follows_figure_1():
            super().on_cycle()
            return
        self._offences.new_cycle()
        if overlay.cooperative:
            for id in places.count_harm(overlay.aspiration, PATIENCE):
                self._expel(id, HARMFUL)
            if not self._content or self.rng.random() < self.settings.restlessness:
                self._copy()
            if self._lost and overlay.cycles % CALL_LOST == 0:
                self._call_lost_friend()
        elif overlay.random_peer():  # It was stored as a defector, by a run with another rule.
            overlay.set_strategy(overlay.started_as)
        overlay.utility.reset()

    @property
    def _content(self) -> bool:
        return at_most(self.overlay.aspiration, self.overlay.utility.value)

    @property
    def _short(self) -> bool:
        """Whether its friends have long come from too few groups. Then it takes whom it can get."""
        return self._short_for > PATIENCE

    # 1. Sample.

    def welcomes(self, peer: Contact, group: bytes) -> bool:
        offender = Offender(*peer, group, self.overlay.is_relayed(peer.id))
        offences = self._offences
        return not offences.bars(offender) and (self._short or not offences.bars_group(offender))

    def wants_relayed_peers(self) -> bool:
        return self._short

    def _draw(self, anchor: bool = False) -> bool:
        """Invite a random peer. Returns whether there was one to invite."""
        overlay, places = self.overlay, self._places
        taken = set() if self._short else places.groups()
        # A guest that comes up in the draw is as random as a stranger, and needs no new place.
        guests = places.keys() - places.invited() if places.full and self._content else set()
        peer = overlay.random_peer(
            lambda one: (
                one.id in guests or (self._may_invite(one) and overlay.group(one) not in taken)
            )
        )
        if peer and peer.id in guests:
            place = places[peer.id]
            place.since, place.invited, place.drawn = overlay.cycles, True, True
            place.anchor = anchor
        elif peer:
            self._invite(peer, drawn=True, anchor=anchor)
        return peer is not None

    def on_found(self, peer: Contact) -> None:
        """A peer that has friends enough still invites one now and then, so that halves merge."""
        overlay, places = self.overlay, self._places
        if not places:  # The last invitation may merely have been lost.
            self._resting.pop(peer.id, None)
        if not (overlay.cooperative and self._may_invite(peer)):
            return
        self._may_lack_friends = True
        if len(places.invited()) + len(self._inviting) < places.to_invite:
            self._invite(peer, drawn=True, anchor=self._lacks_anchors())
        elif overlay.cycles >= self._next_merge:
            self._next_merge = overlay.cycles + MERGE_AGAIN
            self._invite(peer)

    # 2. Anchor.

    def _lacks_anchors(self) -> bool:
        coming = sum(place.anchor for place in self._inviting.values())
        return self._places.anchors(True) + coming < self._places.to_anchor

    def _draw_if_needed(self) -> bool:
        """Returns whether to look again in the next turn."""
        places, coming = self._places, self._inviting.values()
        anchor = self._lacks_anchors()
        # Guests do not count, since whoever asks most gets the most of those places. But a peer
        # below its aspiration should not trade any good friend for a random one.
        counted = places.invited() if self._content else places.drawn_or(self.overlay.aspiration)
        if not anchor and len(counted) + len(coming) >= places.to_invite:
            return bool(coming)
        if self.overlay.cycles < self._next_draw:
            return False
        return self._draw(anchor) or not self._short

    def on_unlink(self, friend: Contact, why: Parting) -> None:
        place, cycles = self._places.pop(friend.id), self.overlay.cycles
        self._turns.owed.pop(friend.id, None)
        self._may_lack_friends = True
        if not self.overlay.cooperative:
            return
        if why in ("left", "silent"):
            if not self.overlay.is_room:  # A member that comes back searches for the room.
                self._lost[friend.id], self._lost_at = friend, cycles
            return
        choosy = len(self._places) >= self._places.to_invite
        self._resting.renew(friend.id, cycles + (YOUNG if choosy else ASK_AGAIN))
        if place.drawn:
            self.overlay.pass_over(friend)
        if why == "dismissed" and place.invited and cycles - place.since < YOUNG:
            self._on_rebuff(cycles - place.since)

    def _on_rebuff(self, age: int) -> None:
        """A peer that was invited lately has refused the link, or ended it."""
        cycles = self.overlay.cycles
        self._rebuffs += age < 2
        if self._rebuffs > MAX_REBUFFS:
            self._next_draw = cycles + YOUNG
        # An attacker never ends a link. If only ended links were drawn again, all would at last be
        # an attacker's. So one young draw that has clearly outlived this one is drawn again too.
        ages = {id: cycles - at.since for id, at in self._places.items() if at.drawn}
        survivor = next((id for id in ages if age + PATIENCE <= ages[id] < YOUNG), None)
        if survivor and self._content and len(self._places.groups()) >= self._places.to_invite:
            self.overlay.unlink(survivor)

    # 3. Judge.

    def on_refusal(self, peer: Contact) -> None:
        self._lost.pop(peer.id, None)
        if peer.id in self._places and self.settings.shun and self.overlay.cooperative:
            self._expel(peer.id, REFUSED)
        super().on_refusal(peer)

    def on_early_reply(self, friend: Contact) -> None:
        shuns = self.settings.shun and self.overlay.cooperative
        if self._places.never_answers(friend.id) and shuns:
            self._expel(friend.id, REFUSED)
        if friend.id in self._places and not self._places[friend.id].invited:
            self._turns.borrow_for(friend.id)

    def on_drop(self, friend: Contact) -> None:
        harmful = self.overlay.friendships[friend.id].own_score < 0
        self._expel(friend.id, HARMFUL if harmful else DROPPED)

    def _expel(self, id: bytes, reason: str) -> None:
        offender = self._offender(self.overlay.friendships[id].peer)
        self._offences.add(offender._replace(group=self._places[id].group), reason)
        self.overlay.unlink(id)

    def _offender(self, peer: Contact) -> Offender:
        return Offender(*peer, self.overlay.group(peer), self.overlay.is_relayed(peer.id))

    # 4. Copy.

    def _copy(self) -> None:
        places = self._places
        # If all its friends are equally good, a content peer has nothing to learn from them.
        alike = self._content and places.worst(math.inf) is None
        best = [] if alike else places.best()[: places.to_anchor]
        if self.rng.random() < MUTATION or not (best or self._content):
            self._draw()
        elif best:
            friend = self.overlay.friendships[self.rng.choice(best)].peer
            self.overlay.get_state(friend, self._try_recommended)

    def _try_recommended(self, friend: Contact, state: State | None) -> None:
        overlay = self.overlay
        if state is None or not overlay.cooperative:
            return
        known = state.strategy in overlay.strategies and overlay.is_cooperative(state.strategy)
        if known and self.settings.imitate and not self._content:
            overlay.set_strategy(state.strategy)
        if peer := next(filter(self._may_invite, state.links), None):
            self.copies += 1
            self._invite(peer)
        else:
            self._draw()

    def describe(self, state: State) -> State:
        # A friend that a new cooperator has just refused may still be asking it to explain.
        credible = state.cooperative and self.overlay.cycles - self._converted >= 2
        return state._replace(links=self._places.recommended(state.links), cooperative=credible)

    # Inviting, for all of the rules above.

    def _may_invite(self, peer: Contact) -> bool:
        id = peer.id
        stranger = id not in self._places and id not in self._inviting and id != self.overlay.me.id
        return stranger and self._resting.get(id, 0) <= self.overlay.cycles

    def _invite(self, peer: Contact, drawn: bool = False, anchor: bool = False) -> None:
        """The peer is asked for its state first, because its answer proves its host group."""
        self._resting.renew(peer.id, self.overlay.cycles + ASK_AGAIN)
        self._inviting[peer.id] = Place(b"", 0, invited=True, drawn=drawn, anchor=anchor)
        self.overlay.get_state(peer, partial(self._on_invited, peer.id))

    def _on_invited(self, id: bytes, peer: Contact, state: State | None) -> None:
        overlay, places, place = self.overlay, self._places, self._inviting.pop(id)
        if state is None or not overlay.cooperative or id in places:
            return
        # A peer invites nobody through a relay, unless it is short or calling a friend back.
        was_lost = self._lost.pop(id, None)
        relays = self.settings.view_size if was_lost else 0
        known = state.strategy in overlay.strategies
        cooperative = overlay.is_cooperative(state.strategy) if known else state.cooperative
        group = overlay.group(peer)
        if not self.welcomes(peer, group) or self._objection(peer, group, cooperative, relays):
            return
        at_leisure = self._content and len(places.invited()) >= places.to_invite
        intrudes = len(state.links) >= self.settings.view_size and not (was_lost or place.anchor)
        if at_leisure and (intrudes or self._offences.did_harm(id)):
            return  # A content peer's curiosity should cost nobody a good friend.
        # A content peer swaps one link for another, or views would fill as time went by.
        if places.full or (at_leisure and places.spare()):
            overlay.unlink(places.weakest(overlay.aspiration) or b"")
        if not places.full:
            self._arriving = place
            overlay.link(peer, via=overlay.me.id if place.anchor else b"")
            self._arriving = None

    def _call_lost_friend(self) -> None:
        """This heals restarts and partitions."""
        long_lost = self.overlay.cycles - self._lost_at > LONG_LOST and not self._short
        if long_lost and self.rng.random() > 1 / 16:  # A call to the dead costs ten greetings.
            return
        id, friend = next(iter(self._lost.items()))
        self._lost.renew(id, friend)
        if id not in self._inviting:
            self._invite(friend)

    def on_link(self, friend: Contact) -> None:
        asked = not self.overlay.friendships[friend.id].confirmed
        place, self._arriving = self._arriving or Place(b"", 0, invited=asked), None
        place.group, place.since = self.overlay.group(friend), self.overlay.cycles
        self._places[friend.id] = place
        self._lost.pop(friend.id, None)
        if self.overlay.cooperative and self.overlay.takes_turns:
            self._turns.begin_trial(friend.id)
            if not place.invited:
                self._turns.borrow_for(friend.id)

    # 5. Admit.

    def admit(self, peer: Contact, request: AddLink) -> bool:
        overlay, places = self.overlay, self._places
        if not overlay.cooperative:
            return super().admit(peer, request)
        group = overlay.group(peer)
        if not self.welcomes(peer, group):
            return False
        relays = max(1, self.settings.view_size // 10)
        reason = self._objection(peer, group, request.cooperative, relays) or self._make_room(group)
        if reason:
            self._offences.show(Refusal(*peer, group, reason, 0))
        else:
            # A peer asks for an anchor by naming itself as the one for whose sake it links.
            anchor = request.via == peer.id and places.anchors(False) < places.to_be_anchored
            self._arriving = Place(b"", 0, anchor=anchor)
        return not reason

    def _objection(self, peer: Contact, group: bytes, cooperative: bool | None, relays: int) -> str:
        """`relays` is how many relayed friends to allow. Each costs a third peer some traffic."""
        if cooperative is False and self.settings.shun:
            return "open defector"
        if self._short:
            return ""
        if group in self._places.groups():
            return "its group has a friend here"
        is_relayed = self.overlay.is_relayed
        needless = is_relayed(peer.id) and peer.id not in self._lost
        if needless and sum(map(is_relayed, self._places)) >= relays:
            return "it needs a relay"
        return ""

    def _make_room(self, group: bytes) -> str:
        """Returns why a stranger of this group gets no place, or nothing if it has one."""
        if not self._places.full:
            return ""
        weakest = self._places.weakest(self.overlay.aspiration)
        if weakest is None:
            return "no room"
        if not self._displacing.take(group, self.overlay.cycles):
            return "its group asked lately"
        self.overlay.unlink(weakest)
        return ""

    # Defectors, and peers that began as defectors.

    def _follows_figure_1(self) -> bool:
        """A convert goes back to it only if it has waited, found no friend, and done badly."""
        overlay = self.overlay
        if overlay.is_cooperative(overlay.started_as):
            return False
        waited = overlay.cycles - self._converted >= PATIENCE
        friendless = not any(map(self._places.is_tried, self._places))
        return not overlay.cooperative or (waited and friendless and not self._content)

    def _restless(self) -> bool:
        return True

    def _take_links(self, i: Player, j: Player) -> None:
        if not self.overlay.cooperative:
            super()._take_links(i, j)

    def on_strategy(self, before: str) -> None:
        if self.overlay.cooperative and not self.overlay.is_cooperative(before):
            self._converted, self._outcast, self._short_for = self.overlay.cycles, False, 0
            for id in list(self._places):  # A defector takes any link, so none was admitted.
                self.overlay.unlink(id)

    def claim(self) -> bool | None:
        return self.overlay.cooperative

    # What the engine and the operator ask.

    def is_idle(self) -> bool:
        overlay = self.overlay
        return not (overlay.takes_turns or self._may_lack_friends) and overlay.cooperative

    def why_held(self, id: bytes) -> Held:
        if self._places[id].drawn:
            return "chosen"
        return "proven" if self._places.is_tried(id) else "new"
