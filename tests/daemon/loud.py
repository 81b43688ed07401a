"""Two sides of one application, of which one sends notes too large for a datagram."""

from slacerd.protocol.application import Application


class Quiet(Application):
    name = "loud"


class Loud(Quiet):
    def interact(self, friend):
        self.host.tell(friend, bytes(2000))
