import os

import pytest

from tests.agents import commands

# An internal error then shows its traceback, which fails the test that ran into it.
os.environ.setdefault("P2PADMM_DEBUG", "1")


@pytest.fixture
def start():
    """Starts a p2padmm command with --json in the background."""
    with commands() as starter:
        yield starter
