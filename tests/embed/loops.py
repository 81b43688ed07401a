"""The same few operations under trio and under asyncio."""

import asyncio
from types import SimpleNamespace

import trio

from tests.support import PATIENCE


def trio_run(main):
    async def in_time():
        with trio.fail_after(PATIENCE):
            await main()

    trio.run(in_time)


async def trio_gather(*functions):
    async with trio.open_nursery() as nursery:
        for function in functions:
            nursery.start_soon(function)


async def trio_race(*functions):
    async def racing(function):
        await function()
        nursery.cancel_scope.cancel()

    async with trio.open_nursery() as nursery:
        for function in functions:
            nursery.start_soon(racing, function)


def asyncio_run(main):
    asyncio.run(asyncio.wait_for(main(), PATIENCE))


async def asyncio_gather(*functions):
    await asyncio.gather(*(function() for function in functions))


async def asyncio_race(*functions):
    tasks = [asyncio.create_task(function()) for function in functions]
    (winner,), losers = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    winner.result()
    for _ in range(3):  # The later ones come while they clean up.
        for task in losers:
            task.cancel()
        await asyncio.sleep(0)
    await asyncio.wait(losers)


LOOPS = {
    "trio": SimpleNamespace(run=trio_run, gather=trio_gather, race=trio_race),
    "asyncio": SimpleNamespace(run=asyncio_run, gather=asyncio_gather, race=asyncio_race),
}
