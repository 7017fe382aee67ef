"""Losses, regularisers and local solvers."""
