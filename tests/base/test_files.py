import pytest

from p2padmm.base.errors import BadInput
from p2padmm.base.files import read_text, replacing


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_text_reads_alike_however_it_was_saved(tmp_path, encoding):
    (tmp_path / "a").write_bytes("São Paulo\r\nZürich\r".encode(encoding))
    assert read_text(tmp_path / "a", "list") == "São Paulo\nZürich\n"


def test_a_stray_byte_in_utf_8_is_named(tmp_path):
    (tmp_path / "a").write_bytes("São Paulo\n".encode() + b"Z\xfcrich\n")
    with pytest.raises(BadInput, match="line 2"):
        read_text(tmp_path / "a", "list")


def test_a_write_that_fails_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "a") as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
