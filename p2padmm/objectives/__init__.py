"""Objectives of the user's own, as Python functions or as CVXPY problems."""
