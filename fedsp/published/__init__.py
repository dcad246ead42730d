"""Methods as their papers state them, with a folder for each of five papers.

A folder's `method` reads like the paper's listing, and its `baselines` are the rivals in that
paper's experiments. `gradient` has the classical methods that all of them compare with.
docs/guides/research.md says how to compare them, and docs/reference/methods.md has their keys.
"""
