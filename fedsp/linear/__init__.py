"""Linear models on the rows of tables: `regression`, `worst-site`, `auc` and the robust fits.

A site's table becomes `EncodedRows` by a `Design`, and a `Family` gives their loss with its
derivatives. `problem` and `site_data` hold what all these problems share. After the rounds,
`held_out` scores the answer, `findings` reports it, and `model` stores it for `predict`.
`small_cells` keeps any sum from resting on a few rows.
"""
