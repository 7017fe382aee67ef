"""Watching a run: what agents report, who holds the others up, the error and the rate."""
