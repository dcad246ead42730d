"""ProxSkip for variational inequalities (Zhang, Choudhury, Stich and Loizou).

Sites take local steps with control variates, and a shared coin decides when they average.
"""
