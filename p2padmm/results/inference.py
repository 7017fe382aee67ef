"""Completing a result."""

from p2padmm.results.result import Result


def add_inference(result: Result) -> None:
    """Complete the findings, in the process that shows them. Copies of the result keep the ones that they have."""
    result.findings = [each.completed(result) for each in result.findings]
