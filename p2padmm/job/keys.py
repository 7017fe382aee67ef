"""CURVE key pairs, and the file that holds one."""

import contextlib
import os
import stat
import struct
import tomllib
from pathlib import Path

from p2padmm.base.errors import BadInput
from p2padmm.base.files import read_text, refuse_newer, unreadable
from p2padmm.base.notices import Confidential
from p2padmm.settings import Job

KEY_FORMAT = 1
KEY_CHARACTERS = 40
_MOUNTS = Path("/proc/self/mountinfo")
_HOSTS_FILE_SYSTEMS = ("9p", "drvfs", "fakeowner", "fuse.grpcfuse", "virtiofs")


class KeyPair(Confidential, frozen=True):
    """Both halves in Z85, as ZeroMQ takes them."""

    public: bytes
    secret: bytes


def new_keys() -> KeyPair:
    import zmq

    return KeyPair(*zmq.curve_keypair())


def is_key(text: object) -> bool:
    """Whether `text` is 32 bytes in Z85."""
    from zmq.utils import z85

    if not isinstance(text, str) or len(text) != KEY_CHARACTERS:
        return False
    try:
        z85.decode(text)
    except (KeyError, ValueError, struct.error):
        return False
    return True


def key_path(job: Job, name: str) -> Path:
    """Where `keygen` puts the secret key of an agent, or of "observer"."""
    return job.folder / "keys" / f"{name}.key"


def _is_from_windows(status: os.stat_result) -> bool:
    """Whether the file is a Windows host's, mounted into Docker Desktop or WSL. All such files show mode 777."""
    if stat.S_IMODE(status.st_mode) != 0o777:
        return False
    device = f"{os.major(status.st_dev)}:{os.minor(status.st_dev)}"
    with contextlib.suppress(OSError):
        for mount in _MOUNTS.read_text(errors="replace").splitlines():
            if mount.split()[2] == device:
                return mount.partition(" - ")[2].split()[0] in _HOSTS_FILE_SYSTEMS
    return False


def _open_to_others(status: os.stat_result) -> bool:
    if os.name == "nt" or _is_from_windows(status):
        return False  # Windows has access lists, and its mode bits say nothing.
    # Kubernetes and systemd hand a secret over as root's file, with the group's read bit set: the one
    # for the pod's own group, the other as the mask of an access list.
    handed_over = status.st_uid == 0 and os.geteuid() != 0
    allowed = stat.S_IRWXU | (stat.S_IRGRP if handed_over else 0)
    return bool(status.st_mode & 0o777 & ~allowed)


def read_keys(path: Path) -> KeyPair:
    """The pair in a key file. No message quotes the file."""
    import zmq

    try:
        status = path.stat()
    except FileNotFoundError:
        raise BadInput(
            f"The key file {path} does not exist. Make it with `p2padmm keygen JOB NAME`, "
            "or say where it is with --key."
        ) from None
    except OSError as error:
        raise unreadable(path, error, "key file") from None
    text = read_text(path, "key file")
    if _open_to_others(status):
        raise BadInput(
            f"The key file {path} is open to other users (mode {stat.S_IMODE(status.st_mode):o}). "
            "Close it with `chmod 600`."
        )
    try:
        entries = tomllib.loads(text)
    except (ValueError, RecursionError):
        entries = {}
    version, public, secret = (entries.get(name, "") for name in ("format", "public", "secret"))
    refuse_newer(f"The key file {path}", version, KEY_FORMAT)
    if version == KEY_FORMAT and is_key(secret) and is_key(public):
        pair = KeyPair(public.encode(), secret.encode())
        if zmq.curve_public(pair.secret) == pair.public:
            return pair
    raise BadInput(
        f"The key file {path} is damaged, or is no key file. Restore it, or move it away and make a new "
        "key with `p2padmm keygen JOB NAME --replace`."
    )


def write_keys(path: Path, pair: KeyPair) -> None:
    """Make a key file that its owner alone can read. An existing file is never overwritten."""
    text = (
        "# A secret p2padmm key. Keep this file on this machine, and send only the public half.\n"
        f'format = {KEY_FORMAT}\npublic = "{pair.public.decode()}"\nsecret = "{pair.secret.decode()}"\n'
    )
    try:
        path.parent.mkdir(mode=0o700, exist_ok=True)
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        try:
            with os.fdopen(descriptor, "w", encoding="ascii") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
        except BaseException:
            path.unlink()
            raise
    except OSError as error:
        raise BadInput(
            f"The key file {path} cannot be made: {error.strerror}. Put the job in a folder of your own."
        ) from None
