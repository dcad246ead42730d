"""`client`."""

import json
import os
import signal
import sys
import threading
import time
from argparse import Namespace

from fedsp.api import join
from fedsp.cli.arguments import refuse_flags
from fedsp.cli.display import announce, stopping_quietly
from fedsp.client.runtime import run_client
from fedsp.core.errors import Stopped
from fedsp.job import plugins
from fedsp.launch.children import planned_setups
from fedsp.standing import host
from fedsp.wire.address import dialable

_PASSED_ON = (
    "kit insecure name data test oracle state out listen advertise"
    " job require_masks max_queries max_epsilon max_delta min_rows columns audit_log replay wait"
)


def client(arguments: Namespace) -> int:
    if arguments.managed:
        return _managed()
    options = {name: getattr(arguments, name) for name in _PASSED_ON.split()}
    if arguments.config is not None:
        from fedsp.client.standing.service import run_standing_site

        refuse_flags(
            arguments, ["set", "plugin", *options], "with --config, the site's file says that"
        )
        with stopping_quietly(arguments):
            run_standing_site(arguments.config, arguments.web)
    refuse_flags(arguments, ["web"], "only a site with --config has a page")
    host.require_tasks()
    result = join(arguments.server, overrides=arguments.set, **options)
    code = announce(result, arguments.out or arguments.state, arguments)
    return code if result.status == "diverged" else 0


def _managed() -> int:
    """Serve the sites that `fedsp run` describes on standard input, while that process lives."""
    line = sys.stdin.buffer.readline()
    if not line:
        return 1
    plan = json.loads(line)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    plugins.load(plan["plugins"])
    setups = planned_setups(plan["sites"])
    try:
        run_client(setups, dialable(plan["server"], "--server"), 30.0)
    except Stopped:  # to die of the signal tells a parent that is still running to restart this
        os.kill(os.getpid(), signal.SIGTERM)
    return 0


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(2)  # an oracle may be deep in code that takes no signals
    os._exit(1)
