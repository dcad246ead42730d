"""The problem `describe`: what the sites' columns hold, in all and by group. It fits nothing.

Its tables have no target. The sites agree on their words and rows as for any job on tables, but
no row is left out for a rare number. Instead the figures that would rest on it are hidden.
`sums` is a site's half, `cohort` the server's, and `hiding` has the rules that both apply.
`quartiles` finds those from counts alone.
"""
