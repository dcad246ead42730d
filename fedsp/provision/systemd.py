"""A party as a systemd service: one unit for all, and a file of arguments in each folder."""

import re
import shlex

from fedsp.provision import FOLDER_VARIABLE, STATE
from fedsp.provision.parties import Layout, Party

ARGUMENTS_FILE = "systemd.env"

UNIT = f"""\
# A party as a service. For a folder from `fedsp provision` that is to run under the name NAME:
#   install fedsp in the virtual environment /opt/fedsp, and add the system user fedsp;
#   move the folder to /srv/fedsp/NAME, and give it to that user;
#   copy this file to /etc/systemd/system, and run `systemctl enable --now fedsp@NAME`.
[Unit]
Description=fedsp party %i
Wants=network-online.target
After=network-online.target
# Longer than ten runs take to time out, or a run that cannot finish would be restarted for ever
StartLimitIntervalSec=1d
StartLimitBurst=10

[Service]
User=fedsp
WorkingDirectory=/srv/fedsp/%i
Environment={FOLDER_VARIABLE}=/srv/fedsp/%i
EnvironmentFile=/srv/fedsp/%i/{ARGUMENTS_FILE}
ExecStart=/opt/fedsp/bin/fedsp $ARGUMENTS
Restart=on-failure
# Bad usage is not mended by a restart.
RestartPreventExitStatus=2
# 143 follows SIGTERM: a clean stop if systemd sent it, and a reason to resume if another did.
SuccessExitStatus=143
RestartForceExitStatus=143
RestartSec=5
# The party stops its jobs' processes itself, and outlives one that the system ends for its memory.
KillMode=mixed
OOMPolicy=continue
NoNewPrivileges=true
ProtectSystem=strict
ReadWritePaths=/srv/fedsp/%i/{STATE}
PrivateTmp=true

[Install]
WantedBy=multi-user.target
"""


def arguments_file(layout: Layout, party: Party) -> bytes:
    """systemd takes off one layer of quotes as it reads the file, and one as it splits words."""
    words = shlex.join(layout.arguments(party, is_rehearsal=False))
    escaped = re.sub(r'(["\\$`])', r"\\\1", words)
    return f'ARGUMENTS="{escaped}"\n'.encode()
