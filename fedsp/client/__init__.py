"""A site: its rules, its part in a run, and all that leaves it.

`runtime` dials the server and hands frames to a `Session`. On a `Welcome`, the session makes a
`Run`, which holds the job to the site's `Policy` and has its `Work` read the data. Every reply then
passes through `outbound`, which authorises it and adds noise (`ledger`) and `masks`.

`rules` are what the owner sets, and `records` what the site keeps from job to job.
"""
