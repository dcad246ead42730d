"""The Decoupled Method (Luo, Rodomanov and Stich).

Each player solves its own problem with the others held fixed, so rounds follow only the coupling.
"""
