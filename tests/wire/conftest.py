import pytest

from tests.wire.lab import Lab


@pytest.fixture
def lab():
    return Lab()
