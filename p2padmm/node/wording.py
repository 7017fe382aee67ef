"""An agent's messages, as a node must word them."""

import re

# Agents are told to start again, and what a job could do about a loss. A node stays up, and has no such choice.
_AGENTS_REMEDY = re.compile(r"([Ss])tart every agent again\.( With on_loss = [^.]*\.)?")


def reworded(message: str) -> str:
    return _AGENTS_REMEDY.sub(lambda found: "Ask again." if found[1] == "S" else "ask again.", message)
