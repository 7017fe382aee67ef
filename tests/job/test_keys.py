import contextlib
import os
from pathlib import Path

import pytest
from zmq.utils import z85

from p2padmm.base.errors import BadInput
from p2padmm.job.keys import new_keys, read_keys, write_keys

SAMPLE = Path(__file__).parent / "samples" / "key-format-1.toml"
SECRET = z85.encode(bytes(range(32)))


def key_file(folder, text=None, mode=0o600):
    path = folder / "a.key"
    path.write_text(SAMPLE.read_text() if text is None else text)
    path.chmod(mode)
    return path


def test_format_1_is_read(tmp_path):
    pair = read_keys(key_file(tmp_path))
    assert pair.secret == SECRET
    assert SECRET.decode() not in repr(pair)


def test_a_key_file_is_private_whatever_the_umask_and_is_never_overwritten(tmp_path):
    path, pair = tmp_path / "keys" / "a.key", new_keys()
    umask = os.umask(0)
    try:
        write_keys(path, pair)
    finally:
        os.umask(umask)
    assert (path.parent.stat().st_mode & 0o777, path.stat().st_mode & 0o777) == (0o700, 0o600)
    with pytest.raises(BadInput, match="exists"):
        write_keys(path, new_keys())
    assert read_keys(path) == pair


@pytest.mark.parametrize("mode", [0o644, 0o640, 0o604, 0o620])
def test_a_key_open_to_others_is_refused(tmp_path, mode):
    with pytest.raises(BadInput, match=f"mode {mode:o}.*chmod 600"):
        read_keys(key_file(tmp_path, mode=mode))


@pytest.mark.parametrize(
    ("kind", "mode", "taken"), [("9p", 0o777, True), ("9p", 0o644, False), ("ext4", 0o777, False)]
)
def test_mode_777_means_nothing_on_a_windows_hosts_mount(tmp_path, monkeypatch, kind, mode, taken):
    path = key_file(tmp_path, mode=mode)
    device = path.stat().st_dev
    (tmp_path / "mounts").write_text(f"9 1 {os.major(device)}:{os.minor(device)} / /keys ro - {kind} C: rw\n")
    monkeypatch.setattr("p2padmm.job.keys._MOUNTS", tmp_path / "mounts")
    with contextlib.nullcontext() if taken else pytest.raises(BadInput, match="open to other users"):
        assert read_keys(path).secret == SECRET


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can make a file that root owns")
def test_a_secret_that_an_engine_hands_over_may_be_read_by_its_group(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 10001)
    assert read_keys(key_file(tmp_path, mode=0o440)).secret == SECRET
    with pytest.raises(BadInput, match="open to other users"):
        read_keys(key_file(tmp_path, mode=0o444))


@pytest.mark.parametrize(
    ("damage", "said"),
    [
        (lambda text: "", "damaged"),
        (lambda text: text[:-10], "damaged"),
        (lambda text: text.replace(SECRET.decode(), new_keys().secret.decode()), "damaged"),
        (lambda text: text.replace("format = 1", ""), "damaged"),
        (lambda text: text.replace("format = 1", "format = 2"), "Upgrade"),
    ],
)
def test_a_damaged_key_is_refused_without_being_quoted(tmp_path, damage, said):
    with pytest.raises(BadInput, match=said) as caught:
        read_keys(key_file(tmp_path, damage(SAMPLE.read_text())))
    assert SECRET[:8].decode() not in caught.value.message


def test_a_missing_key_points_to_keygen(tmp_path):
    with pytest.raises(BadInput, match="p2padmm keygen"):
        read_keys(tmp_path / "a.key")
