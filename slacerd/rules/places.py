"""The places in a view under `steady`: how each friend came, and which one makes room.

The numbers in the comments are for a view of 20, and scale with it.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from slacerd.rules.interface import Contact, Friendship, at_most

TRIED = 3  # Interactions after which a friend's score is believed.


@dataclass(slots=True)
class Place:
    group: bytes
    since: int  # The cycle in which the link was made.
    invited: bool = False  # Whether this peer asked for the link. If not, the friend is a guest.
    drawn: bool = False  # Whether this peer drew the friend from its sample.
    anchor: bool = False  # Whether the link is an anchor, of whichever end asked for it.
    harmful_for: int = 0  # Cycles.


class Places(dict[bytes, Place]):
    """By each friend's id, the oldest first."""

    def __init__(self, size: int, friendships: Mapping[bytes, Friendship]) -> None:
        self._size = size
        self._friendships = friendships
        # Each peer invites eight, so an average view holds sixteen and has room for newcomers.
        self.to_invite = max(1, min(2, size // 2), size * 2 // 5)
        self.to_anchor = max(1, size * 3 // 20)  # Three of those are its anchors,
        self.to_be_anchored = max(1, size // 5)  # and it is the anchor of at most four others.
        self._on_trial = max(1, size * 3 // 20)  # Its three newest guests are on trial.

    @property
    def full(self) -> bool:
        return len(self) >= self._size

    def invited(self) -> list[bytes]:
        return [id for id, place in self.items() if place.invited]

    def drawn_or(self, score: float) -> list[bytes]:
        """Return the friends that were drawn at random, and those that earn at least this score."""
        good = {id for id, earned in self.scores().items() if at_most(score, earned)}
        return [id for id, place in self.items() if place.drawn or id in good]

    def spare(self) -> bytes | None:
        """Return the oldest friend that this peer invited, if it has invited more than it needs."""
        invited = self.invited()
        if len(invited) <= self.to_invite:
            return None
        return next((id for id in invited if not self[id].anchor), None)

    def anchors(self, invited: bool) -> int:
        return sum(place.anchor and place.invited == invited for place in self.values())

    def groups(self) -> set[bytes]:
        return {place.group for place in self.values()}

    def is_tried(self, id: bytes) -> bool:
        return self._friendships[id].interactions >= TRIED

    def never_answers(self, id: bytes) -> bool:
        """Say whether this friend has ignored every request, while most others answer and earn."""
        this, everyone = self._friendships[id], self._friendships.values()
        if this.unanswered < TRIED or this.answered or this.interactions:
            return False
        return 2 * sum(bool(one.answered and one.interactions) for one in everyone) > len(everyone)

    def count_harm(self, aspiration: float, cycles: int) -> list[bytes]:
        """Call it once a cycle. Returns the friends that have done harm for so many cycles."""
        for id, place in self.items():
            if self._friendships[id].own_score >= 0:
                place.harmful_for = 0
            elif aspiration > 0:
                place.harmful_for += 1
        return [id for id, place in self.items() if place.harmful_for >= cycles]

    def scores(self) -> dict[bytes, float]:
        """Return the score of each friend that has been tried."""
        tried = (link for link in self._friendships.values() if link.interactions >= TRIED)
        return {link.peer.id: link.score for link in tried if link.score is not None}

    def best(self) -> list[bytes]:
        """Return the friends whose scores are at least the average, the best first."""
        scores = self.scores()
        average = _mean(scores)
        good = [id for id, score in scores.items() if at_most(average, score)]
        return sorted(good, key=scores.__getitem__, reverse=True)

    def recommended(self, friends: tuple[Contact, ...]) -> tuple[Contact, ...]:
        """Return the best of these friends, the best first. With none judged yet, return all."""
        by_id = {friend.id: friend for friend in friends}
        return tuple(by_id[id] for id in self.best() if id in by_id) or friends

    def worst(self, aspiration: float) -> bytes | None:
        """Return the poorest friend: no anchor, and below both the aspiration and the average."""
        scores = self.scores()
        worst = min(
            (id for id in scores if not self[id].anchor), key=scores.__getitem__, default=None
        )
        if worst is None or at_most(min(aspiration, _mean(scores)), scores[worst]):
            return None
        return worst

    def weakest(self, aspiration: float) -> bytes | None:
        """Return the friend that a full view gives up, or None if it gives up nobody.

        The order is: a group's second friend, a poor friend, an untried one, a spare one, and the
        oldest guest on trial. So a crowd pushes out its own members, and a newcomer gets a turn.
        """
        firsts = {place.group: id for id, place in reversed(self.items())}
        seconds = [id for id, at in self.items() if firsts[at.group] != id and not at.anchor]
        guests = [id for id, place in self.items() if not (place.invited or place.anchor)]
        if seconds:
            return seconds[-1]
        if poor := self.worst(aspiration):
            return poor
        # Where verdicts come slowly, a view soon runs out of friends that are known to be poor.
        # Then the newest untried one must go, or strangers would push out the good ones.
        untried = [id for id, place in self.items() if not (place.anchor or self.is_tried(id))]
        if untried and len(self.best()) < len(self.scores()):
            return untried[-1]
        return self.spare() or next(iter(guests[-self._on_trial :]), None)


def _mean(scores: Mapping[bytes, float]) -> float:
    """Importing `statistics` for this would add 5 ms to every peer's start."""
    return math.fsum(scores.values()) / len(scores) if scores else 0.0
