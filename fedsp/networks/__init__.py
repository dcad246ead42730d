"""Training on minibatches, for oracles too noisy to solve to a tolerance.

A site answers with a gradient, or with the end of some local steps (`tasks`). The server takes
Adam's steps (`adam`), for a network that is fair to its sites (`learning`) or for a game (`games`).
Games among modules have a problem and a method of their own (`minmax`).
Only `pytorch` imports PyTorch, so a server that is no site does not need it.
"""
