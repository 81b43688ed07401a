import socket
from contextlib import closing

import pytest
import trio

from slacerd.net.poller import BestPoller, Poller


@pytest.mark.parametrize("kind", [Poller, BestPoller])
async def test_it_names_the_owners_of_readable_sockets_until_they_are_read_or_gone(kind):
    near, far = socket.socketpair(type=socket.SOCK_DGRAM)
    with near, far, closing(kind()) as poller:
        poller.register(near, "near")
        poller.register(far, "far")
        assert poller.ready() == []
        near.send(b"1")
        await trio.lowlevel.wait_readable(poller)
        assert poller.ready() == poller.ready() == ["far"]
        far.recv(1)
        assert poller.ready() == []
        near.send(b"2")
        poller.unregister(far)
        assert poller.ready() == []
