"""Training on minibatches, for oracles too noisy to solve to a tolerance.

For a network that is fair to its sites (`learning`), they answer with a gradient (`tasks`) and the
server steps, or they take `local_steps` themselves. Games among modules (`minmax`) take the same
local steps. All of those steps are `adam`'s. A `custom` game has optimistic steps (`games`).
Only `pytorch` imports PyTorch, so a server that is no site does not need it.
"""
