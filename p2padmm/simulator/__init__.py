"""The agents' program in one process."""
