"""A TCP connection's queue and its idle timer, in virtual time."""

from collections import Counter

import trio

from slacerd.apps.share.blocks import MAX_WINDOW
from slacerd.apps.share.messages import BLOCK
from slacerd.common.endpoint import Endpoint
from slacerd.net.tcp import IDLE_OUTGOING, TcpPool, _TcpConnection


class SlowStream:
    """It takes 1,000 bytes a second, and brings nothing."""

    def __init__(self):
        self.socket = self

    async def send(self, data):
        await trio.sleep(1)
        return min(len(data), 1000)

    async def receive_some(self, limit):
        await trio.sleep_forever()


async def test_a_connection_is_not_idle_until_its_queue_has_drained(autojump_clock, nursery):
    pool = TcpPool(nursery, Endpoint("127.0.0.1", 0), lambda packet, source: True, Counter(), 1)
    connection = pool._connections[b"there"] = _TcpConnection(b"there", IDLE_OUTGOING)
    connection.prolong()
    pool.send(bytes(49_996), b"there", b"")
    with connection.scope:
        await pool._converse(SlowStream(), connection)
    assert not connection.unsent
    assert trio.current_time() == 50 + IDLE_OUTGOING


async def test_a_queue_takes_all_the_blocks_that_share_may_ask_for_at_once(nursery):
    drops = Counter()
    pool = TcpPool(nursery, Endpoint("127.0.0.1", 0), lambda packet, source: True, drops, 1)
    pool._connections[b"there"] = _TcpConnection(b"there", IDLE_OUTGOING)
    for _ in range(MAX_WINDOW):
        pool.send(bytes(BLOCK + 200), b"there", b"")
    assert not drops
