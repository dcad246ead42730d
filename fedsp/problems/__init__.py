"""What a problem is, and the problems that need no package of their own.

A problem has three parts, all in `base`. The `Problem` is its definition, which is all that the
server sends. `SiteData` reads a site's file and builds its oracle. A `Reporter` says what the
answer means, as `findings` that `report` lays out. `job.catalog` names each problem.
"""
