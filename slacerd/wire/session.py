"""A session: one key, a counter each way, and a memory of which counters have come.

A packet is its header in the clear and its message under AES-256-GCM, which covers the header too.
"""

from dataclasses import dataclass

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from slacerd.protocol.address import Contact
from slacerd.wire.allowance import Allowance
from slacerd.wire.errors import Refused
from slacerd.wire.handshake import DATA, OPEN

DATA_HEADER = 14  # Version and kind, the session's id, the counter.
OPEN_HEADER = 74  # Then the initiator's id, the nonce and the cookie.
MAX_PACKETS = 2**24  # Each way, far below what the counter and the cipher allow.
# A cipher weighs five times the rest of a session, and most sessions end after a few packets.
BUSY = 8  # Packets sent, from which on the cipher is kept.
WINDOW = 1024  # How many packets may overtake one that is still accepted.

_DIRECTIONS = (bytes(8), bytes(7) + b"\x01")  # From the responder, and from the initiator.


@dataclass(slots=True)
class Session:
    id: bytes
    key: bytes
    network: bytes
    peer: Contact
    route: bytes  # The address that the handshake proved.
    stream: bool
    allowance: Allowance
    used: float
    serial: int = 0  # Of the cookie, at the responder. The initiator has none.
    opening: bytes = b""  # The initiator repeats this until it hears that the session is open.
    local: bool = False  # Whether the route is over loopback.
    heard: float = 0.0
    unanswered: int = 0  # Questions in a row, with nothing heard since they were asked.
    sent: int = 0
    highest: int = 0
    missing: int = 0  # Bit k is set while counter `highest - 1 - k` has not come.
    cipher: AESGCM | None = None

    def seal(self, message: bytes, claim: bytes) -> bytes:
        self.sent += 1
        counter = self.sent.to_bytes(4)
        if self.opening:
            header, message = OPEN + self.id + counter + self.opening, claim + message
        else:
            header = DATA + self.id + counter
        nonce = _DIRECTIONS[not self.serial] + counter
        cipher = self.cipher or AESGCM(self.key)
        if self.sent == BUSY:
            self.cipher = cipher
        return header + cipher.encrypt(nonce, message, header)

    def open(self, packet: bytes, header_size: int) -> bytes:
        counter = packet[10:14]
        nonce = _DIRECTIONS[self.serial > 0] + counter
        cipher = self.cipher or AESGCM(self.key)
        try:
            message = cipher.decrypt(nonce, packet[header_size:], packet[:header_size])
        except InvalidTag:
            raise Refused("forged") from None
        ahead = int.from_bytes(counter) - self.highest
        if ahead == 1 and not self.missing:
            self.highest += 1
        else:
            self._accept_out_of_order(ahead)
        self.opening = b""
        return message

    def _accept_out_of_order(self, ahead: int) -> None:
        if ahead > 0:
            shift = min(ahead, WINDOW + 1)
            self.missing = (self.missing << shift | (1 << shift - 1) - 1) & (1 << WINDOW) - 1
            self.highest += ahead
        elif ahead < 0 and self.missing >> -ahead - 1 & 1:
            self.missing ^= 1 << -ahead - 1
        else:
            raise Refused("replayed")
