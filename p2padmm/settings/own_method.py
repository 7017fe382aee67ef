"""`--method` with a user's own code. Only a command or a Python call can make one, and never a job or a request."""

import pickle
from collections.abc import Callable
from typing import Any

from msgspec import Struct

from p2padmm.base.errors import BadInput


class OwnMethod(Struct, frozen=True):
    """`code` is the generator function, or `module:function`, or its pickle at a process that has not needed it yet.

    `seed` draws the messages that --drop loses.
    """

    name: str
    code: Callable[..., Any] | str | bytes
    seed: int = 0

    @classmethod
    def of(cls, value: object) -> "OwnMethod | None":
        if isinstance(value, str):
            return cls(value.rpartition(":")[2], value) if ":" in value else None
        if not callable(value):
            return None
        function = getattr(value, "func", value)  # A `functools.partial` has no name of its own.
        return cls(getattr(function, "__name__", type(function).__name__), value)

    def __str__(self) -> str:
        """As the sites compare it. Its file may lie anywhere, and it must not pass for a built-in of the same name."""
        return f"{self.name} (own code)"

    def __reduce__(self) -> tuple[Any, ...]:
        if not callable(self.code):
            return OwnMethod, (self.name, self.code, self.seed)
        import cloudpickle

        try:
            return OwnMethod, (self.name, cloudpickle.dumps(self.code), self.seed)
        except Exception as error:
            raise BadInput(
                f"The method {self.name} cannot be sent to the agents' processes: {error}. "
                'Use simulate, or put it in a file and pass method="file.py:function".'
            ) from None

    def unpickled(self) -> Callable[..., Any] | str:
        """The pickle can only have come from this machine's own launcher."""
        code: Callable[..., Any] | str = (
            pickle.loads(self.code) if isinstance(self.code, bytes) else self.code
        )
        return code
