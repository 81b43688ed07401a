import pytest

from tests.lab.dashboard.conftest import browser  # noqa: F401
from tests.support import capture_logs


@pytest.fixture(autouse=True)
def logs():
    """What a server in this process logs. A test fails if it leaves an error here."""
    with capture_logs() as lines:
        yield lines
    assert [line for line in lines if line["level"] == "error"] == []
