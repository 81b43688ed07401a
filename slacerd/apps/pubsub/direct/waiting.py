"""The only async part of messages to one peer: waiting for room, and then for the end."""

from collections.abc import Callable

import trio

from slacerd.apps.pubsub.direct.courier import Courier
from slacerd.apps.pubsub.direct.outbox import Letter
from slacerd.apps.settings import PUBLISH_PATIENCE

POLL = 0.02  # Seconds between looks for room.

Send = Callable[[str, bytes, str, Callable[[Letter], object]], Letter]


async def send_and_wait(courier: Courier, send: Send, topic: str, payload: bytes, to: str) -> str:
    """Returns the letter's id. If the caller is cancelled, a letter under way may still arrive."""
    id = courier.check(to)
    with trio.move_on_after(PUBLISH_PATIENCE):
        while courier.outbox.obstacle(id):
            await trio.sleep(POLL)
    ended = trio.Event()
    letter = send(topic, payload, to, lambda _: ended.set())
    await ended.wait()
    if letter.error:
        raise letter.error
    return letter.id.hex()
