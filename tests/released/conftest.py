import pytest

from tests.released import record
from tests.support import ROOT


@pytest.fixture(scope="session")
def old_log():
    return (ROOT / "tests" / "node" / "audit-1.jsonl").read_text()


@pytest.fixture(scope="session")
def standing(tmp_path_factory, old_log):
    """One node serves the tests of the surface and of the audit log."""
    return record.standing(tmp_path_factory.mktemp("standing"), old_log)
