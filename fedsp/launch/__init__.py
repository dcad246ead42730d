"""Putting a server and its sites together on one machine.

`sources` says which data each site gets. `runs` starts the coordinator, with the sites in its own
process or in `children`. `demos` and `community` generate small jobs to run so.
"""
