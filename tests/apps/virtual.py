"""A few peers with chosen applications, in virtual time."""

from dataclasses import replace

from slacerd.apps.loader import blueprints
from slacerd.lab.sim.network import Network
from slacerd.lab.sim.settings import EventEngine


def start(network, *apps, **given):
    """A daemon's peer. It knows nobody."""
    return network.add(blueprints({"app": apps, **given}, cooperating=True))


def network(seed=1, **conditions):
    return Network(seed, EventEngine(**conditions))


def acquaint(machines):
    for machine in machines[1:]:
        machine.node.newscast.sample = [machines[0].contact]


def overlay(machine, name=None):
    overlays = machine.node.overlays
    return overlays[name or next(iter(overlays))]


def wired(net, app, pairs, **given):
    """Peers with just these links, by number. They never gossip, so the links stay."""
    (plan,) = blueprints({"app": ("pd",), "rules": "steady", **given}, cooperating=True)
    plan = replace(plan, app=app, strategy=app.strategies[0])
    machines = [net.add([plan]) for _ in range(1 + max(map(max, pairs)))]
    for a, b in pairs:
        overlay(machines[a]).links.add(machines[b].contact)
    advance(net, 0.1)
    return [overlay(machine) for machine in machines]


def advance(net, cycles):
    net.run(net.now + cycles)
