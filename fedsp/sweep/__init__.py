"""`fedsp compare`: several methods on one job, over grids of settings and seeds.

A `Sweep` turns its `inputs` into trials, with `tuning` on seeds of its own. The `runner` carries
out each `trial` and stores its row, so that an interrupted sweep goes on.
"""
