import functools

import pytest

from tests.data.tables import choose_engine


@pytest.fixture
def saved(tmp_path):
    """Writes text or bytes exactly as given, and returns the path."""

    def save(content, name="site.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def use_engine(monkeypatch):
    """Sends even a tiny file through `python` or `arrow`, in runs of `size` characters."""
    return functools.partial(choose_engine, monkeypatch)


@pytest.fixture(params=["python", "arrow", "arrow, line by line"])
def engine(request, use_engine):
    use_engine(request.param.split(",")[0], 1 if "line" in request.param else 2**16)
