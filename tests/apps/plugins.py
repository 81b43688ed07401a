"""Plug-ins with faults."""

import sys

import trio

from slacerd.apps import Application, InputError
from slacerd.apps.share import messages
from slacerd.apps.share.app import Share


def _fail(*arguments):
    raise ZeroDivisionError


class Raising(Application):
    name = "raising"
    cooperative = mutate = on_request = on_reply = on_note = on_cycle = methods = _fail

    def __init__(self, host, settings):
        super().__init__(host, settings)
        host.watch(_fail)

    def interact(self, friend):
        self.host.ask(friend, b"")
        self.host.tell(friend, b"")
        sys.exit(3)

    async def serve(self):
        _fail()


class Wrong(Application):
    name = "wrong"

    def interact(self, friend):
        self.host.ask(friend, b"")
        self.host.credit(float("nan"))

    def on_request(self, friend, payload):
        return "text"

    def mutate(self, strategy):
        return "unheard of"


class Offering(Application):
    name = "offering"

    def methods(self):
        def refuse():
            raise InputError("no; ask nicely")

        def unusable(argument: complex):
            return None

        async def later(seconds: float):
            await trio.sleep(seconds)
            return {1: self.host.me.id.hex()}

        async def in_a_task(function):
            async def task():
                function()

            async with trio.open_nursery() as nursery:
                nursery.start_soon(task)

        return {
            "unusable": unusable,
            "later": later,
            "refuse": refuse,
            "raise": lambda: _fail(),
            "exit": lambda: sys.exit(1),
            "exit_later": lambda: in_a_task(sys.exit),
            "refuse_later": lambda: in_a_task(refuse),
            "unpackable": lambda: object(),
        }


class Stillborn(Application):
    name = "stillborn"

    def __init__(self, host, settings):
        self.size, self.settings = int(settings["size"]), settings


class Nameless(Application):
    class Inner(Application):
        name = "inner"


class Waiting(Application):
    name = "waiting"

    async def on_request(self, friend, payload):
        return b""


class Corrupting(Share):
    """Flips one bit of every file's second block."""

    def tell(self, peer, message):
        if isinstance(message, messages.Block) and message.block == 1:
            message = message._replace(data=bytes([message.data[0] ^ 1]) + message.data[1:])
        super().tell(peer, message)
