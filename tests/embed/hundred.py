"""Opens and closes 100 peers under the loop that is named, and prints what is left of them."""

import asyncio
import gc
import os
import signal
import sys
import threading
from contextlib import AsyncExitStack

import trio

import slacerd


def handlers():
    return [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)]


def trio_tasks():
    found = [trio.lowlevel.current_root_task()]
    for task in found:
        found.extend(child for nursery in task.child_nurseries for child in nursery.child_tasks)
    return found


async def main(tasks):
    def held():
        files = len(os.listdir("/proc/self/fd"))
        return {"files": files, "threads": threading.active_count(), "tasks": len(tasks())}

    before, signals = held(), handlers()
    async with AsyncExitStack() as stack:
        peers = []
        for _ in range(100):
            seeds = [peer.address for peer in peers[:1]]
            opened = slacerd.open_peer(listen="127.0.0.1:0", join=seeds, apps=["external"], cycle=2)
            peers.append(await stack.enter_async_context(opened))
        for peer in peers:
            await peer.wait_for_friends()
        assert handlers() == signals
        assert held()["files"] >= before["files"] + 200
    gc.collect()
    print({name: count - before[name] for name, count in held().items() if count != before[name]})


if sys.argv[1] == "trio":
    trio.run(main, trio_tasks)
else:
    asyncio.run(main(asyncio.all_tasks))
