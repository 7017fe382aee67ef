"""Records that hold a key or a password."""

from msgspec import Struct


class Confidential(Struct, frozen=True):
    """No traceback, log or message can show its fields by accident."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}(…)"
