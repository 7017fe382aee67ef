import os

import pytest

from tests.agents import commands

# An internal error then shows its traceback, which fails the test that ran into it.
os.environ.setdefault("P2PADMM_DEBUG", "1")


def _fail_if_skipped(report):
    """Under CI, missing data or a missing program must not pass for success. What the platform lacks may."""
    if os.environ.get("CI") and report.skipped and not hasattr(report, "wasxfail"):
        reason = report.longrepr[2].removeprefix("Skipped: ")
        if not reason.startswith("this platform"):
            report.outcome, report.longrepr = "failed", f"CI must run this test, but {reason}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _fail_if_skipped((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_if_skipped((yield))


@pytest.fixture
def start():
    """Starts a p2padmm command with --json in the background."""
    with commands() as starter:
        yield starter
