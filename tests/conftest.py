import pytest

from tests.agents import commands


@pytest.fixture
def start():
    """Starts a p2padmm command with --json in the background."""
    with commands() as starter:
        yield starter
