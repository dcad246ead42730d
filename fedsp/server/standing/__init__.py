"""A server that stays up, and runs the jobs that analysts submit.

`service` listens, and `calls` answers analysts and sites. The `queue` holds each job until its
sites have approved it, and then starts a `worker`, which is an ordinary `Coordinator`. `page` shows
the jobs in a browser.
"""
