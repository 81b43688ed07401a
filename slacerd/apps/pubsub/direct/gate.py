"""How many letters and answers a peer takes, from each friend and each origin.

- Each origin has an *account* with each friend that brings its packets. An account has a top rate,
  and a small rate that is guaranteed. Between the two, it draws on what the friend's accounts
  share. So a flood can use up only the shared part.
- Identities cost nothing. So the origins that reach a friend through one neighbour of its own get
  few accounts, and the rest of them use one together.
- An account is closed only when it has been idle and its place is needed, or its friend has gone.
"""

from collections import Counter, OrderedDict
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

from slacerd.apps.pubsub import limits
from slacerd.apps.pubsub.direct.routes import Caller
from slacerd.apps.pubsub.friends import Friend
from slacerd.apps.pubsub.limits import Allowance

MAX_ACCOUNTS, MAX_PER_NEIGHBOUR = 256, 32  # With one friend.
IDLE = 120.0  # Seconds.
# Multiples of --pubsub-rate. With every account at its guarantee, the sum is about FRIEND_RATE.
SHARED_RATE, GUARANTEED_RATE = limits.FRIEND_RATE / 2, 0.02


@dataclass(slots=True, eq=False)
class Account:
    friend: bytes
    neighbour: bytes
    top: Allowance
    guaranteed: Allowance
    used: float
    remembered: int = 0  # Its letters whose ids the inbox holds.
    caller: Caller | None = None  # The way back to whoever last wrote to this peer.


@dataclass(slots=True)
class _Ledger:
    shared: Allowance
    accounts: OrderedDict[bytes, Account] = field(default_factory=OrderedDict)  # The idlest first.
    by_neighbour: Counter[bytes] = field(default_factory=Counter)


class Gate:
    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._ledgers: WeakKeyDictionary[Friend, _Ledger] = WeakKeyDictionary()

    def admit(
        self, friend: Friend, neighbour: bytes, name: bytes, units: float, now: float
    ) -> Account | None:
        """Charge the named account, if it can pay. The friend had the packet from `neighbour`."""
        ledger = self._ledgers.get(friend)
        if ledger is None:
            ledger = self._ledgers[friend] = _Ledger(self._allowance(SHARED_RATE, now))
        account = self._account(ledger, friend, neighbour, name, now)
        if account.top.share(now) <= 0:
            return None
        source = account.guaranteed if account.guaranteed.share(now) > 0 else ledger.shared
        if source.share(now) <= 0:
            return None
        source.spend(units, now)
        account.top.spend(units, now)
        return account

    def callers(self, name: bytes) -> list[Caller]:
        accounts = (ledger.accounts.get(name) for ledger in self._ledgers.values())
        return [account.caller for account in accounts if account and account.caller]

    def forget(self, friend: Friend) -> None:
        """What its accounts share is kept, so linking anew does not refill that."""
        if ledger := self._ledgers.get(friend):
            self._ledgers[friend] = _Ledger(ledger.shared)

    def __len__(self) -> int:
        return sum(len(ledger.accounts) for ledger in self._ledgers.values())

    def _account(
        self, ledger: _Ledger, friend: Friend, neighbour: bytes, name: bytes, now: float
    ) -> Account:
        accounts, counts = ledger.accounts, ledger.by_neighbour
        if name not in accounts:
            while self._crowded(ledger, neighbour) and self._close_idlest(ledger, now):
                pass
            if self._crowded(ledger, neighbour):
                name = b"behind " + neighbour
            if name not in accounts and len(accounts) >= MAX_ACCOUNTS:
                name, neighbour = b"the rest", b""
            if name not in accounts:
                top = self._allowance(limits.ORIGIN_RATE, now)
                guaranteed = self._allowance(GUARANTEED_RATE, now)
                accounts[name] = Account(friend.contact.id, neighbour, top, guaranteed, now)
                counts[neighbour] += 1
        accounts.move_to_end(name)
        accounts[name].used = now
        return accounts[name]

    def _crowded(self, ledger: _Ledger, neighbour: bytes) -> bool:
        full = len(ledger.accounts) >= MAX_ACCOUNTS
        return full or ledger.by_neighbour[neighbour] >= MAX_PER_NEIGHBOUR

    def _close_idlest(self, ledger: _Ledger, now: float) -> bool:
        name, account = next(iter(ledger.accounts.items()))
        if now - account.used < IDLE:
            return False
        del ledger.accounts[name]
        ledger.by_neighbour[account.neighbour] -= 1
        if not ledger.by_neighbour[account.neighbour]:
            del ledger.by_neighbour[account.neighbour]
        return True

    def _allowance(self, multiple: float, now: float) -> Allowance:
        rate = multiple * self._rate
        return Allowance(rate, rate * limits.BURST, now)
