"""Opens and closes 100 peers under the loop that is named, and prints what is left of them."""

import asyncio
import gc
import os
import signal
import sys
import threading
from functools import partial

import trio

import slacerd
from tests.embed.loops import asyncio_gather, trio_gather

local = partial(slacerd.open_peer, listen="127.0.0.1:0", apps=["pubsub"])


def handlers():
    return [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)]


def trio_tasks():
    found = [trio.lowlevel.current_root_task()]
    for task in found:
        found.extend(child for nursery in task.child_nurseries for child in nursery.child_tasks)
    return found


async def main(tasks, gather, sleep):
    def held():
        files = len(os.listdir("/proc/self/fd"))
        return {"files": files, "threads": threading.active_count(), "tasks": len(tasks())}

    before, signals = held(), handlers()
    peers, linked = [], []

    async def pair():
        async with local() as first, local(join=first.address) as second:
            peers.extend((first, second))
            linked.append(await second.wait_for_friends())
            while len(linked) < 50:
                await sleep(0.05)
            assert handlers() == signals
            most.append(held()["files"])

    most = []
    await gather(*[pair] * 50)
    assert len({peer.id for peer in peers}) == 100
    assert max(most) >= before["files"] + 200
    gc.collect()
    print({name: count - before[name] for name, count in held().items() if count != before[name]})


if sys.argv[1] == "trio":
    trio.run(main, trio_tasks, trio_gather, trio.sleep)
else:
    asyncio.run(main(asyncio.all_tasks, asyncio_gather, asyncio.sleep))
