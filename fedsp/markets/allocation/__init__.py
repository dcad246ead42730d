"""The least total cost of agents who share bounded resources.

Each round sends prices and gets the sum of the agents' uses (`tasks`, `rounds`). `auto` takes
Newton steps in the prices (`newton`), and `admm` the classical ones; `methods` drives both, and
`whole` fixes any integers between them. `couplings` makes public costs and agreed values look like
the plain case.
"""
