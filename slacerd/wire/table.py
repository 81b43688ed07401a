"""The table of sessions: which one to send with, and when to forget each.

- A friend's session is kept however idle it is, and no crowd pushes it out. So is the session of
  any other peer that the node asks to keep.
- Bad bytes get no answer at all. So a peer that lost a session is found out by its silence, and
  after two unanswered questions that session is no longer used.
"""

from collections.abc import Callable, Collection, Mapping

from slacerd.protocol.address import is_loopback
from slacerd.protocol.links import Link
from slacerd.wire.allowance import Allowances
from slacerd.wire.session import MAX_PACKETS, Session

MAX_SESSIONS = 4096
MAX_UNANSWERED = 2
# In timeouts of idleness. A session is accepted for longer than it is used, as the other side's
# idea of when it ended may differ a little.
USED_FOR, KEPT_FOR = 2.5, 3.5


class SessionTable:
    def __init__(self, timeout: float, friends: Mapping[bytes, Link]) -> None:
        self.timeout = timeout
        self.friends = friends
        self.limit = MAX_SESSIONS
        # The ids of further peers whose sessions are kept. They must be far fewer than `limit`.
        self.also_keep: Callable[[], Collection[bytes]] = tuple
        self.on_forget: Callable[[Session], None] = lambda session: None
        # Asked when a peer speaks on another session than the one that we send with.
        self.may_replace: Callable[[Session, float], bool] = lambda session, now: True
        self.allowances = Allowances()
        self.by_id: dict[bytes, Session] = {}  # By their own id, the oldest first.
        self.current: dict[bytes, Session] = {}  # The one to send with, by the peer's id.

    def usable(self, id: bytes, now: float) -> Session | None:
        """The session to send with to that peer. Asking for it counts as using it."""
        session = self.current.get(id)
        if session and now - session.used < USED_FOR * self.timeout and session.sent < MAX_PACKETS:
            session.used = now
            return session
        return None

    def holds(self, session: Session) -> bool:
        return self.by_id.get(session.id) is session

    def add(self, session: Session) -> None:
        if len(self.by_id) >= self.limit:
            kept = self.also_keep()
            self.forget(next(s for s in self.by_id.values() if not self._is_kept(s, kept)))
        session.local = is_loopback(session.route)
        self.by_id[session.id] = session

    def on_heard(self, session: Session, now: float) -> None:
        session.used = session.heard = now
        session.unanswered = 0
        id = session.peer.id
        if self.current.get(id) is not session and self.may_replace(session, now):
            self.current[id] = session

    def on_unanswered(self, id: bytes, asked: float, allowed: int) -> None:
        session = self.current.get(id)
        if session and session.heard <= asked:
            session.unanswered += 1
            if session.unanswered >= allowed or session.opening:
                del self.current[id]

    def forget_idle(self, now: float) -> None:
        for id in (*self.friends, *self.also_keep()):
            if session := self.current.get(id):
                session.used = now
        oldest = now - KEPT_FOR * self.timeout
        for session in [s for s in self.by_id.values() if s.used < oldest]:
            self.forget(session)

    def forget(self, session: Session) -> None:
        del self.by_id[session.id]
        self.on_forget(session)
        if self.current.get(session.peer.id) is session:
            del self.current[session.peer.id]

    def _is_kept(self, session: Session, kept: Collection[bytes]) -> bool:
        id = session.peer.id
        return (id in self.friends or id in kept) and self.current.get(id) is session
