import pytest

from p2padmm.data import delimited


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

    def use(name, size=2**16):
        monkeypatch.setattr(delimited, "is_large", lambda path: name == "arrow")
        monkeypatch.setattr(delimited, "_FEW_CHARACTERS", 0)
        monkeypatch.setattr(delimited, "_SHORTEST_RUN", size)
        monkeypatch.setattr(delimited, "_LONGEST_RUN", size)

    return use


@pytest.fixture(params=["python", "arrow", "arrow, line by line"])
def engine(request, use_engine):
    use_engine(request.param.split(",")[0], 1 if "line" in request.param else 2**16)
