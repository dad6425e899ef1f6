"""The CURVE keys that may use the daemon. Keys can be added and revoked while it runs."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import structlog

from acqd.errors import FileError, InputError
from acqd.protocol.endpoints import public_key

log = structlog.get_logger()


class AllowList:
    def __init__(self, own_key: bytes, allowed: Sequence[Path]) -> None:
        """`allowed` holds public certificates, and folders of them."""
        self._own_key, self._allowed = own_key, allowed
        self._admitted: dict[bytes, Path] = {}
        """The keys that have connected, and the file that lets each in."""
        self._unreadable: set[Path] = set()
        self._has_revoked = False
        for path in allowed:
            if not path.is_dir():
                public_key(path)  # a mistyped option is an error
        if not self._read_keys():
            raise InputError("--key needs --allow: clients' public keys, or a folder of them")

    def callback(self, domain: str, key: bytes) -> bool:
        """ZeroMQ's authenticator calls this for each new connection."""
        if not (is_allowed := self.allows(key)):
            log.warning("refused a client", key=key.decode())
        return is_allowed

    def allows(self, key: bytes) -> bool:
        if key == self._own_key:
            return True
        with suppress(FileError):
            if key in self._admitted and public_key(self._admitted[key]) == key:
                return True
        if file := self._read_keys().get(key):
            self._admitted[key] = file
        elif self._admitted.pop(key, None):
            log.warning("a key was revoked", key=key.decode())
            self._has_revoked = True
        return file is not None

    def take_revocations(self) -> bool:
        """Whether a key that had connected has been revoked since the last call."""
        for key in list(self._admitted):
            self.allows(key)
        has_revoked, self._has_revoked = self._has_revoked, False
        return has_revoked

    def _read_keys(self) -> dict[bytes, Path]:
        keys, unreadable = {}, set()
        for place in self._allowed:
            for file in place.glob("[!.]*.key") if place.is_dir() else [place]:
                try:
                    keys[public_key(file)] = file
                except FileError as error:  # it must not lock out the others
                    unreadable.add(file)
                    if file not in self._unreadable:
                        log.warning("ignored a file among the keys", cause=str(error))
        self._unreadable = unreadable
        return keys
