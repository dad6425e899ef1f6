"""The disk cache of compiled kernels.

numba's own cache looks only at the file of the cached function, so it misses an edit to anything
that the function calls, and it fails on a damaged file. Here each version of the kernels' sources
gets a folder of its own, and a file is used only if it matches the checksum that was saved with it.
"""

import functools
import hashlib
import os
import shutil
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numba

_PACKAGE = Path(__file__).parent
_SOURCES = ("jit.py", "simd.py", "decoding/**/*.py", "storage/uimf/lzf.py")
"""Every file with a kernel, a subroutine, or a constant that one of them reads."""
_KEEP_UNUSED_S = 7 * 24 * 3600

_lock = threading.Lock()


class CacheWarning(UserWarning):
    """Compiled kernels cannot be saved, so every process compiles them again."""


def sources() -> list[Path]:
    return sorted(path for pattern in _SOURCES for path in _PACKAGE.glob(pattern))


def source_key() -> str:
    digest = hashlib.sha256(f"{version('acqd')} {numba.__version__}".encode())
    for path in sources():
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def cached(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`numba.njit(cache=True, **options)`, in a folder of the function's own."""

    @functools.cache
    def dispatcher() -> tuple[Any, Path | None]:
        root = _folder()
        if root is None:
            return numba.njit(**options)(function), None
        folder = root / f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        _discard_if_damaged(folder)
        # numba reads this setting once, when it wraps a function.
        usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            return numba.njit(cache=True, **options)(function), folder
        finally:
            numba.config.CACHE_DIR = usual

    signed = 0

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal signed
        with _lock:
            compiled, folder = dispatcher()
        try:
            result = compiled(*arguments)
        except OSError as error:
            # A kernel does no input or output, so this is numba failing to save what it compiled.
            _warn(f"{folder}: {error.strerror}")
            return compiled(*arguments)
        if folder and (misses := len(compiled.stats.cache_misses)) > signed:
            signed = misses
            _sign(folder)
        return result

    call.signatures = lambda: dispatcher()[0].signatures  # type: ignore[attr-defined]
    return call


@functools.cache
def _folder() -> Path | None:
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    places = [
        *([Path(numba.config.CACHE_DIR)] if numba.config.CACHE_DIR else []),
        _PACKAGE / "__pycache__",
        Path(user_cache or os.path.expanduser("~/.cache")) / "acqd",  # noqa: PTH111 (never raises)
    ]
    for place in places:
        folder = place / f"kernels-{source_key()}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        _remove_unused(place)
        return folder
    _warn(f"none of {', '.join(map(str, places))} is writable")
    return None


def _warn(cause: str) -> None:
    message = f"cannot save the compiled kernels ({cause}); set NUMBA_CACHE_DIR to another folder"
    warnings.warn(message, CacheWarning, stacklevel=2)


def _remove_unused(place: Path) -> None:
    for folder in place.glob("kernels-" + "[0-9a-f]" * 16):
        with suppress(OSError):  # another process may be removing it
            if time.time() - folder.stat().st_mtime > _KEEP_UNUSED_S:
                shutil.rmtree(folder)


def _checksums(folder: Path) -> dict[Path, str]:
    return {path: hashlib.sha256(path.read_bytes()).hexdigest() for path in folder.glob("*/*.nb?")}


def _sign(folder: Path) -> None:
    """Record each checksum as the name of an empty file, which cannot be half written."""
    with suppress(OSError):  # an unsigned file is only compiled again
        for checksum in _checksums(folder).values():
            (folder / checksum[:32]).touch()


def _discard_if_damaged(folder: Path) -> None:
    # Checked before loading, because damaged machine code would crash the process.
    with suppress(OSError):  # numba compiles again what it cannot read
        for path, checksum in _checksums(folder).items():
            if not (folder / checksum[:32]).exists():
                path.unlink(missing_ok=True)
