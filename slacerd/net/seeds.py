"""Joining, and joining again. A seed's name may fail or go stale, so it is resolved afresh.

Peers that know nobody call on the seeds in every round. So does one that has company, which joins
up the islands that form while a seed is down. Rounds grow rarer while nothing changes.
"""

import math
import random
import socket
from collections.abc import Sequence

import trio

from slacerd.endpoint import Endpoint
from slacerd.log import log
from slacerd.net import sockaddr
from slacerd.net.faults import Faults
from slacerd.net.pack import Pack
from slacerd.protocol.address import Contact, is_plausible

MAX_ADDRESSES = 256
AT_ONCE = 4  # Addresses that a peer tries in a round. The next round takes the next ones.
RESOLVE_TIMEOUT = 5.0
RESOLVE_REST = 1.0  # Seconds between look-ups at least, however short the cycle.
LONELY_REST, LONGEST_REST = 4, 32  # Cycles between rounds, at most.


async def resolve(endpoint: Endpoint) -> list[bytes]:
    """The addresses at which a peer could be. Raises OSError."""
    with trio.move_on_after(RESOLVE_TIMEOUT):
        found = await trio.socket.getaddrinfo(*endpoint, type=socket.SOCK_DGRAM)
        addresses = dict.fromkeys(sockaddr.packed(info[4]) for info in found)
        return [address for address in addresses if is_plausible(address, told_locally=True)]
    raise OSError(0, "the name server did not answer")


async def resolve_all(endpoints: Sequence[Endpoint]) -> list[bytes]:
    addresses: set[bytes] = set()

    async def gather(endpoint: Endpoint) -> None:
        try:
            addresses.update(await resolve(endpoint))
        except OSError as error:
            log.warning("cannot resolve a seed; will retry", seed=endpoint, cause=error.strerror)

    async with trio.open_nursery() as nursery:
        for endpoint in endpoints:
            nursery.start_soon(gather, endpoint)
    return sorted(addresses)[:MAX_ADDRESSES]


async def keep_joined(pack: Pack, seeds: Sequence[Endpoint], cycle: float, faults: Faults) -> None:
    turn, rest, resolved = random.randrange(MAX_ADDRESSES), 1, -math.inf
    while True:
        if trio.current_time() - resolved >= RESOLVE_REST:
            addresses, resolved = await resolve_all(seeds), trio.current_time()
            faults.report("seeds", None if addresses else "no --join name resolves to a peer")
        lonely = [peer for peer in pack.peers if not peer.node.newscast.peers()]
        callers = lonely or random.sample(pack.peers, min(1, len(pack.peers)))
        for start, peer in enumerate(callers, turn):
            for index in range(start, start + min(AT_ONCE, len(addresses))):
                peer.node.join(Contact(b"", addresses[index % len(addresses)]))
            await trio.sleep(cycle / 2 / len(callers))  # Or a large pack would swamp its seed.
        turn += AT_ONCE
        await trio.sleep(cycle * rest)
        rest = min(2 * rest, LONELY_REST if lonely else LONGEST_REST)
