"""The server of one run: it gathers the sites, drives the method, and survives crashes.

A `Coordinator` owns the run. Sites connect to the `Hub` through `service`. `assembly` has them
agree on a schema, and the `Driver` then runs the method's generator, with an `Exchange` for each
request that it yields. `recovery` stores checkpoints and goes back to them. `conclusion` makes the
`Result`.
"""
