"""What UIMF has no parameter for. acqd keeps it as JSON in a table that other readers ignore."""

from acqd.header import Header, Verdict
from acqd.settings import Settings
from acqd.storage.runfile import Event


class Account(Settings):
    header: Header
    verdict: Verdict
    reason: str = ""
    losses: dict[int, str]
    events: list[Event]
