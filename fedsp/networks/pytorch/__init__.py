"""PyTorch modules as sites. Users import these from `fedsp.pytorch`.

`weights` lays a module's tensors out as one vector. `objective` calls its loss on `batches`, and a
`learner` gives the gradients and scores that the tasks ask for. It shares its local steps (`walk`)
with `minmax`. `device` chooses threads and kernels, and `per_row` serves `privacy`.
"""
