"""Friends test numbers for each other. Being helped earns 1, and helping costs a little."""

import math

from slacerd.apps import Application

COST = 0.2
LARGEST = 1_000_000  # So that a test is quick enough for the packet path.


class Primes(Application):
    name = "primes"
    strategies = ("work", "shirk")  # The cooperative one first.
    aspiration = 0.35  # Among workers, utility is about (1 - COST) / 2.

    def __init__(self, host, settings):
        super().__init__(host, settings)
        self.limit = min(int(settings.get("primes_below", LARGEST)), LARGEST)
        self.largest = None

    def interact(self, friend):
        number = self.host.rng.randrange(2, self.limit)
        self.host.ask(friend, number.to_bytes(4), context=number)

    def on_request(self, friend, payload):
        number = int.from_bytes(payload[:4])
        if self.host.strategy == "shirk" or not 2 <= number < LARGEST:
            return b"no"
        self.host.credit(-COST)
        prime = all(number % divisor for divisor in range(2, math.isqrt(number) + 1))
        return b"prime" if prime else b"composite"

    def on_reply(self, friend, payload, context):
        if payload is not None:  # A lost answer is nobody's fault.
            refused = payload == b"no"
            self.host.credit(0 if refused else 1, friend, refused)
        if payload == b"prime":
            self.largest = max(context, self.largest or 0)

    def methods(self):
        return {"largest": lambda: self.largest}
