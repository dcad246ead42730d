"""The `fedsp` command. Each command's module is imported only when it is used."""

import contextlib
import importlib
import io
import logging
import os
import signal
import sys
from argparse import Namespace
from collections.abc import Sequence
from typing import NoReturn

from fedsp.cli.arguments import parser
from fedsp.cli.logs import configure
from fedsp.core.errors import FedspError, Stopped
from fedsp.core.limits import BLAS_IS_LIMITED
from fedsp.provision import FOLDER_VARIABLE

log = logging.getLogger("fedsp")

# As a shell reports SIGTERM. A supervisor must not take a stop for a failure, nor for the end of
# the job: Kubernetes never replaces an evicted pod that exits 0.
STOPPED = 143


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(argv)
    # Many processes share a machine, and one thread also keeps sums the same on every machine.
    if not os.environ.keys() & {"OMP_NUM_THREADS", "MKL_NUM_THREADS"}:
        os.environ[BLAS_IS_LIMITED] = "1"
    threads = os.environ.get("OMP_NUM_THREADS", "1")
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(name, threads)
    # PyTorch's threads wait for each other by spinning, which on a busy machine starves the very
    # thread that they wait for. It reads this only as it loads.
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", "2000")
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    _allow_many_sockets()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name must not fail in an ASCII locale
        sys.stdout.reconfigure(errors="backslashreplace")
    configure("managed" if getattr(arguments, "managed", False) else arguments.log_format)
    signal.signal(signal.SIGTERM, _stop)
    signal.signal(signal.SIGINT, _stop)
    try:
        if FOLDER_VARIABLE in os.environ:
            from fedsp.cli.supervised import in_folder

            return in_folder(_command, arguments)
        return _command(arguments)
    except FedspError as error:
        log.error(str(error))
        return error.exit_code
    except Stopped:
        log.error("stopped by a signal; run the same command to resume")
        if getattr(arguments, "supervised", False):
            return STOPPED
    except MemoryError:
        log.error("out of memory; use a smaller problem or a larger machine")
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        log.error(f"{error.filename or 'the system'}: {error.strerror}")
    return 1


def _command(arguments: Namespace) -> int:
    if getattr(arguments, "plugin", None):
        from fedsp.job import plugins

        plugins.load(arguments.plugin)
    module, function = arguments.handler.split(".")
    return int(getattr(importlib.import_module(f"fedsp.cli.{module}"), function)(arguments))


def _allow_many_sockets() -> None:
    if sys.platform != "win32":  # which has no such limit
        import resource

        with contextlib.suppress(ValueError, OSError):
            _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def _stop(*_: object) -> NoReturn:
    """The first signal stores the run. Another gives that up."""
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, signal.SIG_DFL)
    raise Stopped
