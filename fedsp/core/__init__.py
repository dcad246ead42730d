"""The contracts that everything else is written against.

A problem is an operator F on a `Space`, of which each site holds a part. A `Method` looks for a
solution. Its server half is a generator that yields requests and is handed their replies, and its
site half is a `Task`, which asks a `Site` for values of its oracle. Neither half does I/O.

Read `method` first, and then `site` and `evaluate`. The rest is their vocabulary: vectors, sets,
codecs, errors and the `Result`.
"""
