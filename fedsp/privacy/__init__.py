"""Differential privacy for models on tables.

A private task gives exact statistics with their sensitivity (`statistics`). The site's way out adds
the noise that `accounting` calls for, and charges its ledger. `fit` is the server's half: a few
preconditioned steps, as each spends budget. A network's private task is in `networks.tasks`.
"""
