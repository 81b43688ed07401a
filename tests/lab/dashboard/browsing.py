"""Opening a page while other tests change the host's network."""

from playwright.sync_api import Error

from tests.support import eventually

ABORTED = "net::ERR_NETWORK_CHANGED"


def visit(page, url):
    """Chromium aborts requests, to loopback too, whenever a container's interface comes or goes."""
    failures = []
    page.on("requestfailed", lambda request: failures.append(request.failure))

    def loads_whole():
        failures.clear()
        try:
            page.goto(url)
        except Error as error:
            if ABORTED not in error.message:
                raise
            return False
        return ABORTED not in failures

    eventually(loads_whole)
