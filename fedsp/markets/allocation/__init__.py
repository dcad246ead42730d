"""The least total cost of agents who share bounded resources.

Each round sends prices and gets the sum of the agents' uses (`tasks`, `rounds`). `auto` takes
Newton steps in the prices (`newton`), and `admm` takes the classical ones (`methods`).
"""
