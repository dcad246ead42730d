"""The problem `regression`: a likelihood with an effect for each site, by Newton's method.

In a round, each site solves for its own effects and sends the gradient and the Hessian of what is
left (`effects`). The server steps in the shared coefficients and in the variances (`newton`).
Stages then describe the rows (`cohort`), give unpenalised estimates with their intervals
(`estimates`), and say which sites predict better than they would alone (`gains`).
"""
