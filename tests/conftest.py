"""What every test shares: runs repeat exactly, and CI cannot pass by skipping."""

import os

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "repeatable",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("repeatable")

IN_CI = os.environ.get("CI", "").lower() not in ("", "0", "false")


def pytest_configure():
    # The developer's own settings must not reach the commands under test.
    for name in [name for name in os.environ if name.startswith("SLACERD_")]:
        del os.environ[name]


def pytest_collection_modifyitems(items):
    # The container tests take longest, so they start first. The first of them builds the image.
    for item in items:
        if item.path.parent.name == "docker":
            item.add_marker(pytest.mark.timeout(900))
    items.sort(key=lambda item: item.path.parent.name != "docker")


def _fail_if_skipped(report):
    if IN_CI and report.skipped and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"this may not skip in CI. {report.longrepr[-1]}"


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item):
    report = yield
    if item.get_closest_marker("system"):
        _fail_if_skipped(report)
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    # A module that skips as it is imported hides its marks, so none may.
    report = yield
    _fail_if_skipped(report)
    return report


@pytest.fixture(scope="session")
def release_0_1(tmp_path_factory):
    """Release 0.1, installed: see tests/old_release.py."""
    from tests import old_release

    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    try:
        return old_release.install(shared / "release-0.1")
    except old_release.NoHistory as error:
        (pytest.fail if IN_CI else pytest.skip)(str(error))
