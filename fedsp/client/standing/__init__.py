"""A site that stays up, and takes part in the jobs that its steward approves.

`service` keeps one call to the server open, and hands each job that is offered to the `agenda`.
That checks it against the site's `settings`, files it among the steward's `requests`, and once it
is approved starts a `worker`, which is an ordinary client. `page` shows the requests in a browser.
"""
