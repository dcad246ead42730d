"""The phases of a site's connection, and the messages that lead from each to the next."""

import enum


class Phase(enum.Enum):
    JOINING = "before its Welcome"
    WELCOMED = "before Start"
    REJOINED = "before a new Start"  # to a run that this site has been in
    KEY_OFFERED = "before the masking keys"
    STARTED = "during the rounds"
    FAILED = "after a failure"


# The server begins again with one of these whenever any site's link has broken.
_BEGINNINGS = {
    "welcome": Phase.WELCOMED,
    "rekey": Phase.KEY_OFFERED,
    "survey": Phase.WELCOMED,
    "summarise": Phase.WELCOMED,
    "screen": Phase.WELCOMED,
    "start": Phase.STARTED,
}
_ROUNDS = dict.fromkeys(("connect", "task", "checkpoint"), Phase.STARTED)

# Refusal, Notice, Sealed and Finish may come in any phase. None drops a message: it was meant for
# the link before this one, or the site has failed. Any other message is the server's mistake.
TRANSITIONS: dict[Phase, dict[str, Phase | None]] = {
    Phase.JOINING: {"welcome": Phase.WELCOMED},
    Phase.WELCOMED: {**_BEGINNINGS},
    Phase.REJOINED: {**_BEGINNINGS, **dict.fromkeys((*_ROUNDS, "keys"))},
    Phase.KEY_OFFERED: {
        "welcome": Phase.WELCOMED,
        "rekey": Phase.KEY_OFFERED,
        "keys": Phase.WELCOMED,
    },
    Phase.STARTED: {**_BEGINNINGS, **_ROUNDS},
    Phase.FAILED: dict.fromkeys((*_BEGINNINGS, *_ROUNDS, "keys")),
}
