"""`auto`, the default method, which has nothing to tune.

It is the search of `solvers.loop`, with the best model of F that the job can afford. `policy` makes
that choice: secants from values alone, Newton's method from Jacobians (`newton`), the worst of
several quadratics (`worst_of`), or the players' own best responses (`responses`). `search` puts
them together as a `Method`.

On a graph, one site runs that search and the others relay for it (`graph`). A barycenter has a
method of its own (`barycenter`). Regressions, allocations and networks have theirs beside them.
"""
