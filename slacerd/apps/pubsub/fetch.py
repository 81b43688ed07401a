"""Fetching the messages that friends have announced, and sending them those that they ask for.

- A message is asked of one friend at a time. If that friend does not send it, the next is asked.
- If the message should come down its tree, the peer first gives it time to.
- Each friend has a bounded share of the wanted messages, and of the bytes that are awaited. An
  announcement that finds no room is ignored, and a later comparison finds that message again.
"""

import math
from collections import defaultdict
from dataclasses import dataclass

from slacerd.apps import TokenBucket
from slacerd.apps.pubsub import formats, limits
from slacerd.apps.pubsub.context import PubSubContext
from slacerd.apps.pubsub.formats import BODY, KEY_SIZE, WANT
from slacerd.apps.pubsub.friends import Friend
from slacerd.apps.pubsub.gaps import Gaps

MAX_OFFERED = 1024  # Wanted messages that one friend was the first to announce.
# Bytes awaited from one friend: half of what its session's queue holds. A small message counts as a
# 64th of that, since a socket's buffer holds few datagrams.
MAX_AWAITED = 256 << 10
SMALLEST = MAX_AWAITED // 64
MAX_TRIES = 6
SHORTEST_TIMEOUT = 0.25  # Seconds.
SLOW = 32_000  # A message of so many bytes is given twice the time.
UNRELIABLE = 2  # Timeouts in a row, after which a friend is asked last.


@dataclass(slots=True, eq=False)
class Wanted:
    id: bytes
    # Who announced it, in order, with the size that each gave. One false size misleads us about
    # that friend alone.
    sources: dict[Friend, int]
    due: float  # When to ask, or to give up on the friend that was asked.
    asked: Friend | None = None
    tried: int = 0  # The friends that have been asked in this round.
    tries: int = 0


class Fetcher:
    def __init__(self, context: PubSubContext, wants: dict[bytes, Wanted], gaps: Gaps) -> None:
        self.wants = wants  # By id.
        self._context = context
        self._gaps = gaps
        self._timeout = max(context.tick, SHORTEST_TIMEOUT)
        self._timer = context.host.timer(self._on_timer)
        self._ready: list[Wanted] = []  # To be asked for at the next `flush`.
        self._room = False  # Whether a friend has just sent all that it was asked for.

    def announced(self, friend: Friend, id: bytes, size: int, live: bool, now: float) -> None:
        """The friend has a message that the store does not. `size` is as in an entry."""
        size = (size + 1) << 8
        if want := self.wants.get(id):
            want.sources.setdefault(friend, size)
            return
        store, key, number = self._context.store, id[:KEY_SIZE], int.from_bytes(id[KEY_SIZE:])
        sequence = store.sequences.get(key)
        if store.has_seen(key, number) or (sequence and not sequence.has_room_for(number)):
            return
        if friend.offered >= MAX_OFFERED:
            self._context.stats.drops["too_many_announced"] += 1
            return
        friend.offered += 1
        want = self.wants[id] = Wanted(id, {friend: size}, now)
        expected = live and sequence and sequence.parent and sequence.parent is not friend
        if expected or friend.timeouts >= UNRELIABLE:
            want.due += self._context.tick / 2 * (1 + size / SLOW)
            self._timer.set_earlier(want.due)
        else:
            self._ready.append(want)

    def cancel(self, id: bytes) -> None:
        """The message has arrived, or is no longer wanted."""
        if want := self.wants.pop(id, None):
            next(iter(want.sources)).offered -= 1
            self._release(want)

    def flush(self) -> None:
        """Ask for what the last input has made due."""
        if self._room:
            self._room, self._ready = False, []
            self._ask(list(self.wants.values()))
        elif self._ready:
            ready, self._ready = self._ready, []
            self._ask([want for want in ready if want.id in self.wants])

    def on_want(self, friend: Friend, data: bytes) -> None:
        context, now = self._context, self._context.host.now
        for (id,) in formats.rows(formats.ID, data):
            held = context.store.held.get(id)
            if held and context.gives(held):
                if friend.service.left(now) <= 0:
                    context.stats.drops["too_many_asked"] += 1
                    return
                friend.service.spend(now, limits.cost(len(held.signed)))
                held.known |= friend.bit
                context.friends.send(friend, held.framed(BODY, now))

    def _ask(self, wants: list[Wanted]) -> None:
        """Ask for those that are due, and stop waiting for friends that are late."""
        now = self._context.host.now
        asks: defaultdict[Friend, list[bytes]] = defaultdict(list)
        late: set[Friend] = set()
        soonest = math.inf
        for want in wants:
            if want.due <= now and (friend := want.asked):
                if friend.answered + self._timeout > now:  # It is working through a queue.
                    want.due = friend.answered + self._timeout
                else:
                    if friend not in late:
                        late.add(friend)
                        friend.timeouts += 1
                    self._release(want)
            if want.due <= now and (friend := self._choose(want, late, now)):
                size = want.sources[friend]
                patience = (1 + size / SLOW) * (1 + want.tries // len(want.sources))
                want.asked, want.due = friend, now + self._timeout * patience
                want.tried |= friend.bit
                want.tries += 1
                friend.awaited += max(size, SMALLEST)
                asks[friend].append(want.id)
            if want.id in self.wants:
                soonest = min(soonest, want.due if want.due > now else now + self._context.tick)
        self._room = False
        for friend, ids in asks.items():
            self._context.friends.send_rows(friend, WANT, ids)
        if soonest < math.inf:  # Each look goes through all wants, so looks are spaced out.
            self._timer.set_earlier(max(soonest, now + self._context.tick / 8))

    def _choose(self, want: Wanted, late: set[Friend], now: float) -> Friend | None:
        """Whom to ask now, if anyone. A want that nobody can serve is left to `Gaps`."""
        sources = [f for f in want.sources if f.bit and (f.timeouts < MAX_TRIES or f not in late)]
        if sources and min(friend.awaited for friend in sources) >= MAX_AWAITED:
            return None
        sequence = self._context.store.sequences.get(want.id[:KEY_SIZE])
        if sequence:
            origin_rate = self._context.origin_rates.bucket(sequence.origin, now)
            sources = [f for f in sources if affordable(f, origin_rate, now)]
        else:
            sources = [f for f in sources if min(f.novelty.left(now), f.intake.left(now)) > 0]
        if not sources or want.tries >= MAX_TRIES:
            self.cancel(want.id)
            self._gaps.behind(want.id, next(reversed(want.sources)))
            return None
        if all(friend.bit & want.tried for friend in sources):
            want.tried = 0
        untried = [f for f in sources if not f.bit & want.tried and f.awaited < MAX_AWAITED]
        return min(untried, key=lambda friend: friend.timeouts >= UNRELIABLE, default=None)

    def _release(self, want: Wanted) -> None:
        if friend := want.asked:
            friend.awaited -= max(want.sources[friend], SMALLEST)
            want.asked = None
            self._room |= not friend.awaited and bool(self.wants)

    def _on_timer(self) -> None:
        if self.wants:
            self._ask(list(self.wants.values()))
            self._context.friends.flush()


def affordable(friend: Friend, origin_rate: TokenBucket, now: float) -> bool:
    """Whether the friend may bring one more message of that origin.

    The last half of a friend's bucket is kept for origins that use little of their own. So one
    origin's flood cannot stop the friend from bringing other messages.
    """
    friends_share = friend.intake.left(now) / friend.intake.size
    origins_share = origin_rate.left(now) / origin_rate.size
    return origins_share > 0 and (
        friends_share > 0.5 or (friends_share > 0 and origins_share > 0.9)
    )
