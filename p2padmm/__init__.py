"""Fit one model across sites that cannot pool their data."""

__version__ = "0.1.0"
