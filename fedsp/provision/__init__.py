"""`fedsp provision`: a folder for each party, which holds all that the party has.

Keys and layout are made apart. `kits` issues, renews and revokes the keys, by the CA's record in
`register` and the parties' own `requests`. `parties` says what each party runs and which files it
needs. `compose`, `kubernetes` and `systemd` render that for one party or for all, and `folders`
writes it. The files in `deploy/` are the same layout, from `demos`. `upgrade` knows the folders of
releases that kept no record.
"""

# What a party's folder holds, as far as a party that starts from it must know
STATE = "state"
DATA = "data"
TEST = "test.d"  # in DATA, for held-out rows
JOB_FILES = "job.d"  # in DATA, for the files that a job names
STATE_TO_MOVE = "MOVE-THE-EARLIER-STATE-HERE.txt"  # in STATE
FRESH = "fresh"  # in a single job's server's STATE, it stands for --fresh at the next start
FOLDER_VARIABLE = "FEDSP_FOLDER"  # set by every manifest
