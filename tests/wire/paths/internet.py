"""Whole peers in the event engine, some behind routers. A cycle lasts a second."""

import itertools

from slacerd.apps.loader import blueprints
from slacerd.lab.sim.nat import Router
from slacerd.lab.sim.network import Network
from slacerd.lab.sim.settings import EventEngine
from slacerd.lab.sim.world import join_through
from slacerd.protocol import messages as m
from slacerd.protocol.address import pack_address
from slacerd.wire.codec import encode

KINDS = {
    "ordinary": {},
    "random": {"random": True},
    "by host": {"filtering": "host"},
    "no udp": {"blocks_udp": True},
}


class Internet:
    def __init__(self, seed=1, given=None, scoped=False, **conditions):
        self.scoped = scoped
        conditions = {"delay": 0.01} | conditions
        self.network = Network(seed, EventEngine(encrypt=True, **conditions))
        self.network.families_apart = True
        self.machines = []
        self.plans = blueprints({"rules": "steady"} | (given or {}), cooperating=True)
        self._inside = (pack_address(f"10.0.{n // 250}.{n % 250 + 1}", 7470) for n in range(9999))

    def host(self):
        return self.network.addresses.alone()[:-2]

    def router(self, kind="ordinary", parent=None):
        host = next(self._inside)[:-2] if parent else self.host()
        return Router(host, self.network.rng, parent=parent, **KINDS[kind])

    def add(self, kind="public", seed=None, **place):
        """`kind` is "public", a kind of router, or a router. `seed` is a contact."""
        if kind != "public":
            router = self.router(kind) if isinstance(kind, str) else kind
            place |= {"router": router, "address": next(self._inside)}
        machine = self.network.add(self.plans, scoped=self.scoped, **place)
        self.machines.append(machine)
        if seed:
            machine.node.join(seed)
        else:
            join_through(self.machines[0], [machine])
        return machine

    def several(self, *kinds):
        return [self.add(kind) for kind in kinds]

    def move(self, machine, router):
        network = self.network
        del network.machines[machine.address]
        machine.router, machine.address = router, next(self._inside)
        network.machines[machine.address], network.routers[router.host] = machine, router

    def kill(self, machine):
        self.network.kill(machine)
        self.machines.remove(machine)

    def run(self, seconds):
        self.network.run(self.network.now + seconds)

    def until(self, condition, within):
        """Returns how long it took."""
        began = self.network.now
        while not condition():
            assert self.network.now - began < within, "it did not happen in time"
            self.run(0.25)
        return self.network.now - began

    def pairs(self):
        return itertools.combinations(self.machines, 2)

    def all_friends(self):
        return all(path(a, b) for a, b in self.pairs())

    def answers(self, a, b):
        """Whether a question from one friend to the other is answered."""
        node, answers = a.node, []
        node.now, friend = self.network.now, node.links[id_of(b)].peer
        token = node.requests.open(
            friend, node.now, lambda peer, answer, context: answers.append(answer), None
        )
        node.send(friend, m.GetState(token, ""))
        self.until(lambda: answers, within=2)
        return answers[0] is not None

    def say(self, a, b, message, times=1):
        """Returns the bytes of the messages."""
        for _ in range(times):
            traversal(a).direct.send_on(session(a, b), message)
        return times * len(encode(message))

    def watch_for_partings(self):
        """A list that grows whenever a peer loses a link."""
        partings = []
        for machine in self.machines:
            for overlay in machine.node.overlays.values():
                links, changed = overlay.links, overlay.links._changed

                def note(peer, linked, machine=machine, changed=changed):
                    changed(peer, linked)
                    partings.extend([] if linked else [(id_of(machine), peer.id)])

                links._changed = note
        return partings


def id_of(machine):
    return machine.node.me.id


def traversal(machine):
    return machine.peer.traversal


def state(machine):
    return traversal(machine).reachability.state


def session(a, b):
    return a.peer.transport.session(id_of(b))


def path(a, b):
    """ "direct" or "relayed" if they are friends and agree on that, and otherwise None."""
    ends = session(a, b), session(b, a)
    if id_of(b) not in a.node.links or id_of(a) not in b.node.links or None in ends:
        return None
    return {0: "direct", 2: "relayed"}.get(sum(end.relayed for end in ends))
