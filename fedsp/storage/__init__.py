"""What lasts on disk: files that are written whole, checkpoints, and SQLite databases.

A checkpoint is a tree of `@stored` states in a `container`. One from an earlier release passes
through `migrations` before any class is built.
"""
