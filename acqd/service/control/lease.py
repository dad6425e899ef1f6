"""Optional exclusive control, which expires. It guards against mistakes, not attackers."""

import secrets
import time

from acqd.errors import AcqdError
from acqd.protocol.records import LeaseStatus


class LeaseHeldError(AcqdError):
    """Another operator holds the lease."""


class Lease:
    def __init__(self) -> None:
        self._token = self._owner = ""
        self._expires = 0.0

    def status(self) -> LeaseStatus | None:
        left_s = self._expires - time.monotonic()
        return {"owner": self._owner, "expires_in_s": left_s} if left_s > 0 else None

    def check(self, token: str | None) -> None:
        if (held := self.status()) and token != self._token:
            raise LeaseHeldError(
                f"{held['owner']} holds the lease for another {held['expires_in_s']:.0f} s; "
                "until then others can only read and abort"
            )

    def take(self, owner: str, seconds: float, token: str | None) -> str:
        self.check(token)
        if token != self._token or not token:
            self._token = secrets.token_hex(16)
        self._owner, self._expires = owner, time.monotonic() + seconds
        return self._token

    def release(self, token: str | None) -> None:
        self.check(token)
        self._expires = 0.0
