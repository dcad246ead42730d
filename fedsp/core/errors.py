"""The errors that fedsp expects, each with its exit code, and how messages show values."""

import contextlib
import difflib
import time
from collections.abc import Iterable, Iterator, Sequence

# How a client started by `fedsp run` tells its own lines from what the user's oracle prints
ERROR_MARK = "\x1eerror "
WARNING_MARK = "\x1ewarning "


class FedspError(Exception):
    """An expected failure. The message names the cause and, where there is one, the remedy."""

    exit_code = 1

    def __init__(
        self, message: str, *, private: str | None = None, details: Iterable[str] = ()
    ) -> None:
        """Make the error.

        `private` is a value that the message quotes, and `details` its lines and counts.
        """
        super().__init__(message)
        self.private = private
        self.details = tuple(details)

    @property
    def public(self) -> str:
        """The message without what it tells of single rows, fit to send to the server."""
        message = str(self)
        if self.private is not None:
            message = message.replace(self.private, "(value withheld)")
        for detail in self.details:
            message = message.replace(detail, "", 1)
        return message


class InputError(FedspError):
    """A file, setting or argument that the user has to correct."""

    exit_code = 2


class DivergenceError(FedspError):
    """The iterates have left every plausible bound."""


class OracleError(FedspError):
    """A site's oracle failed at the point that it was asked about."""


class UndefinedError(OracleError):
    """The oracle is undefined at a point: it returned NaN or infinity."""


class ResourceError(FedspError):
    """A site ran out of memory or disk, or lost a device. The point is not to blame."""


class UnreachableError(FedspError):
    """The server could not be reached in time. Trying again later may work."""


class ProtocolError(FedspError):
    """The peer sent something that the protocol does not allow."""


class Stopped(BaseException):
    """Raised on SIGTERM or Ctrl-C. Like KeyboardInterrupt, it passes through user code."""


def quoted(text: str, longest: int = 60) -> str:
    """Show someone's text in a message: shortened, with control characters escaped."""
    return repr(text if len(text) <= longest else text[:longest] + "...")


def printable(text: str, longest: int = 2000) -> str:
    """Make a peer's message safe for a terminal or a log."""
    return "".join(c if c.isprintable() else " " for c in text[:longest])


def listed(names: list[str], most: int = 8) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The end of a message about a misspelt word."""
    options = list(choices)
    close = difflib.get_close_matches(word, options, 1)
    return f"did you mean {quoted(close[0])}?" if close else f"choose from {listed(options, 20)}"


def number(value: float, digits: int = 6) -> str:
    """A number as text, with no −0, and no exponent where a price or a count would have none."""
    if 1e3 <= abs(value) < 1e15:
        return f"{value:,.{max(0, digits - len(str(int(abs(value)))))}f}".rstrip(".")
    return f"{value + 0.0:.{digits}g}"


def moment(seconds: float) -> str:
    """A time since 1970, in ISO 8601."""
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(seconds))


# Reporting all that is wrong with a file in one error.


_MOST_SHOWN = 12


class InputErrors(InputError):
    """Several errors as one. Each keeps its own value from the server."""

    def __init__(self, errors: Sequence[InputError], path: str = "") -> None:
        self.errors = list(errors)
        self.path = path
        super().__init__(self._joined([str(error) for error in errors]))

    @property
    def public(self) -> str:
        return self._joined([error.public for error in self.errors])

    def _joined(self, messages: list[str]) -> str:
        parts = [
            f"({k}) {message.removeprefix(self.path).lstrip(',: ')}"
            for k, message in enumerate(messages[:_MOST_SHOWN], 1)
        ]
        if len(messages) > _MOST_SHOWN:
            parts.append("`fedsp check` lists the rest")
        start = f"{self.path} has" if self.path else "there are"
        return f"{start} {len(messages)} problems: {'. '.join(parts)}"


class Faults(list[InputError]):
    """The input errors found so far, to be raised as one."""

    @contextlib.contextmanager
    def noted(self) -> Iterator[None]:
        """An InputError ends the block, and is kept for later."""
        try:
            yield
        except InputErrors as several:
            self.extend(several.errors)
        except InputError as error:
            self.append(error)

    def raise_any(self, path: str = "") -> None:
        if self:
            raise self[0] if len(self) == 1 else InputErrors(self, path)
