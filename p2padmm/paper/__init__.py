"""The paper's studies and their figures."""
