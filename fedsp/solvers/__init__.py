"""Numerical parts that `auto`, the published methods and the driver share.

`loop` is a search for a zero of F. It asks a model of F for the next point, and falls back on safe
steps when that stops paying. `secants` is the model that needs only values, and `local` runs the
search on a problem that one party holds whole.

`derivatives`, `constants` and `players` are rounds that fetch more than values from the sites.
`stopping` decides whether a small residual means a solution, and `diagnosis` says why it does not.
"""
