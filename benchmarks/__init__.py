"""Measurements. Run one from the project's root, as in `python -m benchmarks.raw`."""

import testbed  # noqa: F401, as it lets child processes import this package
