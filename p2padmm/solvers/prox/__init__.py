"""ADMM for sites that offer only a prox. docs/method.md derives it, and `solvers/prox_admm.py` is the way in.

local.py         a site's terms, as one prox that takes a weight for each variable
iteration.py     a round, and the residuals that a check adds up
acceleration.py  blocks of rounds, with Anderson steps and changes of penalty between them
trial.py         the evidence that a point is optimal, or that none is
polish.py        Newton steps that finish a problem whose parts are known, and prove its optimum
elimination.py   a Newton step's linear system, solved in one pass of the tree
warm.py          the ties from one solve to the next
"""
