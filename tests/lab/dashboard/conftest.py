import shutil

import pytest


# Not for the whole session: Playwright keeps an asyncio loop running in this thread meanwhile.
@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import expect, sync_playwright

    if not (chromium := shutil.which("chromium")):
        pytest.skip("needs chromium")
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def complaints():
    """What the page logs or throws. A test fails if it leaves any here."""
    found = []
    yield found
    assert found == []


@pytest.fixture
def page(browser, complaints):
    page = browser.new_page(viewport={"width": 1366, "height": 768}, reduced_motion="reduce")
    page.set_default_timeout(60_000)

    def complain(text):
        # Chromium itself logs each request that finds the collector gone.
        if "net::ERR_" not in text:
            complaints.append(text)

    page.on("console", lambda message: message.type == "error" and complain(message.text))
    page.on("pageerror", lambda error: complaints.append(str(error)))
    page.on("dialog", lambda dialog: (complaints.append("a script ran"), dialog.dismiss()))
    yield page
    page.close()
