"""Firms and agents who settle quantities and prices without showing their costs.

In `cournot` each firm is a player with a block of its own. In a `market` and an `allocation` the
server holds only prices: each agent answers them with its best plan, and the server sees the sums.
Each is a `planner`: a CVXPY model (`agent`) or a `model_file`, which `conic` solves and
differentiates and `mixed` makes whole; a plain `function`; or one of the `firms` that a small file
describes.
"""
