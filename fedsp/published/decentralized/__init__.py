"""Decentralized Mirror-Prox (Rogozin et al.), for saddle problems and barycenters on a graph.

Sites talk only to their neighbours, and a multiplier makes their copies agree. The server checks.
"""
