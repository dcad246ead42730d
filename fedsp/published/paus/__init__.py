"""Similarity in a Bregman geometry (Beznosikov, Dvinskikh, Semenov and Gasnikov).

The server solves a proximal problem on its own data, in a distance that suits the set.
"""
