"""What the parties of a standing federation share.

An `analyst` signs a job as a `submission`. The server (`server.standing`) and each site
(`client.standing`) check it for themselves, and run it in a process of its own (`workers`). `jobs`
is what the server records of it, and `web` what both pages are built on.
"""
