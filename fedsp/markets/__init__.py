"""Firms and agents who settle quantities and prices without showing their costs.

In `cournot` each firm is a player with a block of its own. In a `market` and an `allocation` the
server holds only prices: each agent answers them with its best plan, and the server sees the sums.
An `agent` is a CVXPY model, which `conic` solves and differentiates, or a plain function. `firms`
are agents that a small file describes.
"""
