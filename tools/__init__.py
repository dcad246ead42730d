"""Searches for faults. Run one from the project's root, as in `python -m tools.chaos`."""
