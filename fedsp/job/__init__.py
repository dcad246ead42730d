"""From a job's file to a validated `Job`, and drafts of such files.

`parse` converts the YAML, looks names up in the `catalog`, and refuses keys that do not go
together. The result's `Terms` (`spec`) decide the answer: they are all that sites are told, and
what a checkpoint is compared with. `draft` writes a first job from a `survey` of some tables.
"""
