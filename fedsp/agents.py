"""Agents who bring their own CVXPY models to an `allocation` or a `market`: `fedsp[agents]`."""

from fedsp.markets.agent import Agent

__all__ = ["Agent"]
