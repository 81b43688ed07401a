import pytest

from tests.embed.loops import LOOPS


@pytest.fixture(params=LOOPS)
def loop(request):
    """`@loop.run` runs an async function at once, under trio and then under asyncio.

    `gather` waits for several functions, and `race` for the first, whereupon it cancels the rest.
    """
    return LOOPS[request.param]
