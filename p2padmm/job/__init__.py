"""The job file and its keys."""
