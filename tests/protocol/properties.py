"""What must hold of searches and rooms, whatever a peer says. atheris drives this too."""

from collections import Counter
from contextlib import suppress
from io import BytesIO

from bench.simulations.rooms import Town
from bench.simulations.search import SEARCHING
from slacerd.errors import Busy
from slacerd.protocol import messages as m
from slacerd.protocol.address import pack_address
from slacerd.protocol.search import basics
from slacerd.wire.codec import decode, kind_of

ROOMS = ("red", "green", "blue")
NOBODY, NOWHERE = bytes(range(32)), pack_address("198.18.9.9", 53)


class LyingNeighbour:
    """Six peers open and close rooms and look for each other, as a script says.

    A seventh knows no room's name. It sends any messages of the search, with the tokens that it
    has overheard. No peer raises, is given a wrong address, or takes the liar into a room.
    """

    def __init__(self, script, seed=1):
        self.sent, self.found, self.friendships = set(), 0, 0
        self._script, self._size = BytesIO(script), len(script)
        self._town = town = Town(7, seed, cycles=3)
        self._liar, *self._honest = town.machines
        self._addresses = {one.contact.id: one.address for one in town.machines}
        self._keys = [NOBODY, *self._addresses, *map(basics.key_of, ROOMS)]
        self._tokens, self._answers = [bytes(m.TOKEN_SIZE)], []
        town.network.tap = self._overhear

    def run(self):
        steps = [self._lie] * 4 + [self._replay, self._find, self._open_or_close]
        while self._script.tell() < self._size:
            self._pick(steps)(self._pick(self._honest))
            self._town.run(self._pick([0.01, 0.01, 0.05, 0.3]))
            for name, members in self._town.rooms.items():
                for one in members:
                    friends = one.node.overlays[name].friendships
                    assert self._liar.contact.id not in friends
                    self.friendships += len(friends)
        return self

    def _overhear(self, sender, to, packet, frame):
        if sender is not self._liar and kind_of(packet) in SEARCHING:
            message = decode(packet, False, Counter())
            self._tokens = [*self._tokens[-3:], message.token or self._tokens[0]]
            self._answers = [message] if type(message) is m.Found else self._answers
        return True

    def _lie(self, target):
        token, key, node = self._pick(self._tokens), self._pick(self._keys), self._liar.node
        id = self._pick([node.me.id, NOBODY, *self._addresses])
        where = self._pick([self._liar.address, NOWHERE, b""])
        found = m.Found(token, key, id, where, (NOWHERE,)[: self._pick([0, 1])], b"", b"")
        found = found._replace(signing_key=node.signer.public)
        if id == node.me.id:  # A peer may say what it likes of itself.
            found = found._replace(address=self._liar.address)
        signature = node.signer.sign(basics.signed_part(found, ""), bytes(64))
        message = self._pick(
            [
                m.Search(token, key, self._pick(range(3)), self._pick(range(3))),
                m.Spreading(token, key[:4] * self._pick([0, 1, 128])),
                found._replace(signature=signature),
                m.Advert(self._pick([token, b""]), key[: m.KEY_SIZE] * self._pick([0, 1, 72])),
            ]
        )
        self.sent.add(type(message))
        self._liar.send(target.contact, message)

    def _replay(self, target):
        for answer in self._answers:
            change = self._pick([{}, {"token": self._pick(self._tokens)}, {"address": NOWHERE}])
            self._liar.send(target.contact, answer._replace(**change))

    def _find(self, seeker):
        id = self._pick([NOBODY, *self._addresses])

        def check(peer):
            assert peer is None or peer == (id, self._addresses[id])
            self.found += peer is not None

        with suppress(Busy):
            seeker.node.search.find(id, check, fresh=True)

    def _open_or_close(self, one):
        name = self._pick(ROOMS)
        (self._town.leave if name in one.node.overlays else self._town.enter)(name, one)

    def _pick(self, choices):
        return choices[int.from_bytes(self._script.read(1)) % len(choices)]
