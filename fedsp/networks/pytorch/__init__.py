"""PyTorch modules as sites. Users import these from `fedsp.pytorch`.

`weights` lays a module's tensors out as one vector. `objective` calls its loss on `batches`, and a
`learner` gives the gradients and scores that the tasks ask for.
"""
