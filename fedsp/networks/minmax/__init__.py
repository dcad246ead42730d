"""The problem `minmax`: a min-max problem or a game among PyTorch modules.

The players and their shapes come from the sites (`problem`). Without rows it is an ordinary F, for
`auto` or any published method. With rows, `auto` trains (`method`): each site takes local steps of
Adam, corrected by control variates (`networks.local_steps`). Nothing here imports PyTorch.
"""
