"""The cache of compiled kernels, in fresh processes, with a small stand-in for the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import acqd
from acqd import kernel_cache

SCRIPT = """
from acqd.decoding.outer import doubled
import numba.core.event as event
with event.install_recorder("numba:compile") as compiled:
    print(doubled(1), "compiled" if compiled.buffer else "loaded")
"""
OUTER = """
from acqd.decoding.inner import base
from acqd.jit import kernel

@kernel
def doubled(x):
    return 2 * base(x)
"""
INNER = "from acqd.jit import subroutine\n\n@subroutine\ndef base(x):\n    return x + {}\n"


@pytest.fixture
def package(tmp_path):
    folder = tmp_path / "acqd"
    (folder / "decoding").mkdir(parents=True)
    for name in ("jit.py", "kernel_cache.py"):
        shutil.copy(Path(acqd.__file__).with_name(name), folder)
    for name, text in {"__init__.py": "", "decoding/outer.py": OUTER}.items():
        (folder / name).write_text(text)
    (folder / "decoding/inner.py").write_text(INNER.format(1))
    return folder


def run(package, **environment):
    inherited = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    done = subprocess.run(
        [sys.executable, "-B", "-c", SCRIPT],
        cwd=package.parent,
        env=inherited | environment,
        capture_output=True,
        text=True,
        check=True,
    )
    return done.stdout.strip() + done.stderr


def test_an_edit_or_a_damaged_file_leads_to_a_recompile(package):
    assert [run(package), run(package)] == ["4 compiled", "4 loaded"]
    (index,), (code,) = (list(package.rglob(pattern)) for pattern in ("*.nbi", "*.nbc"))
    index.write_bytes(b"")
    assert run(package) == "4 compiled"
    damaged = bytearray(code.read_bytes())
    damaged[len(damaged) // 3] ^= 0xFF
    code.write_bytes(damaged)
    assert [run(package), run(package)] == ["4 compiled", "4 loaded"]
    (package / "decoding/inner.py").write_text(INNER.format(2))
    assert run(package) == "6 compiled"


def test_without_a_writable_folder_it_works_and_says_so(package):
    # Not even root can make a folder inside a file.
    (blocked := package / "__pycache__").write_text("")
    output = run(package, XDG_CACHE_HOME=str(blocked), NUMBA_CACHE_DIR=str(blocked))
    assert output.startswith("4 compiled")
    assert "cannot save the compiled kernels" in output


def test_the_key_covers_every_file_with_a_kernel():
    root = Path(acqd.__file__).parent
    with_kernels = {p for p in root.rglob("*.py") if "from acqd.jit " in p.read_text("utf-8")}
    assert with_kernels
    assert with_kernels <= set(kernel_cache.sources())
