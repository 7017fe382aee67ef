"""Rates, the trace, the dashboard and the report."""
