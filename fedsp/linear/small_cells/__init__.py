"""Keeping every value that a job gives out resting on at least `min_rows` rows.

A *cell* is a set of rows that gets a sum of its own: a category, a class, the rows in which a
formula's condition holds. A job's *sets* are the rows that it fits and holds out. A cell must have
no row or enough, and a set must equal an earlier job's or differ from it in enough.

1. A site's first profile names only the categories of which it has enough rows.
2. The server pools those words into a `Screening`. All other words become "(other)".
3. The sites count their rows in each cell, and their differences from earlier sets. The server sees
   the sums, and tightens the screening: it merges an "(other)" that is too small, withholds the
   rows of any other small cell, and thins a set at random. This repeats until nothing is small.
4. The sites apply the screening, remember their sets, and send the profiles of what is left.

Totals protect a site only among three or more masked ones. Otherwise it also applies steps 2 and 3
to its own rows alone.

`screening` has what both ends share, and `server` and `site` their halves. `cells` finds the cells.
"""
