"""What a run file needs from the file system that it is on."""

import os
import re
import time
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

import psutil

_NETWORK_TYPES = {"9p", "afpfs", "afs", "beegfs", "ceph", "cifs", "davfs", "glusterfs", "gpfs"}
_NETWORK_TYPES |= {"lustre", "nfs", "nfs4", "rclone", "smb3", "smbfs", "sshfs", "vboxsf", "webdav"}
_RENAME_ATTEMPTS, _RENAME_RETRY_S = 20, 0.1
_WINDOWS_DEVICE = re.compile(r"(con|conin\$|conout\$|prn|aux|nul|(com|lpt)[\d¹²³]) *(\.|$)", re.I)


def is_reserved_on_windows(name: str) -> bool:
    """Windows takes such a name for a device, whatever its suffix: `nul.acq` swallows all data."""
    return _WINDOWS_DEVICE.match(name) is not None


def sqlite_uri(path: Path, options: str) -> str:
    """Not `Path.as_uri`, which makes a Windows share into a host, and SQLite refuses those."""
    return f"file:{quote(os.fsencode(path.resolve()), safe='')}?{options}"


def rename_durably(source: Path, target: Path) -> None:
    """Rename a file, so that after a power cut `target` is either whole or as it was."""
    with source.open("r+b") as file:
        os.fsync(file.fileno())
    for attempts_left in reversed(range(_RENAME_ATTEMPTS)):
        try:
            source.replace(target)
            break
        except PermissionError:  # on Windows, a virus scanner holds each new file for a moment
            if not attempts_left:
                raise
            time.sleep(_RENAME_RETRY_S)
    with suppress(OSError):  # Windows and some file systems cannot sync a folder
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def network_share_warnings(folder: Path) -> list[str]:
    if not _is_on_network(folder.resolve()):
        return []
    return [
        f"{folder} is on a network share, where a run file can be corrupted if the connection "
        "drops or another machine opens it during the run; acquire to a local disk, then copy"
    ]


def _is_on_network(folder: Path) -> bool:
    if folder.drive:  # Windows, where `resolve` has turned a mapped drive into a UNC path
        return folder.drive.startswith("\\\\") and not folder.drive.endswith(":")
    mounts = [m for m in psutil.disk_partitions(all=True) if folder.is_relative_to(m.mountpoint)]
    # The deepest mount holds the folder. Of two at one place, the later hides the earlier.
    mount = max(reversed(mounts), key=lambda mount: len(mount.mountpoint), default=None)
    return mount is not None and mount.fstype.removeprefix("fuse.") in _NETWORK_TYPES
