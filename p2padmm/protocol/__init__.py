"""The agent's program: agree, iterate, check. It has no socket, clock or await."""
