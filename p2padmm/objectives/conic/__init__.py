"""A site's CVXPY problem: compiled once to a conic program, whose prox is then solved to rounding."""
