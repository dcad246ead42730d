"""Stochastic variance-reduced optimistic gradient sliding (Zhou, Ye and Luo).

The server holds one site's data. It solves a local problem with it, corrected by a few sampled
sites, so it needs few rounds where the sites are alike.
"""
