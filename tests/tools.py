"""Skips a test whose system tools are missing. CI has them all, so there it fails instead."""

import os
import shutil

import pytest


def unavailable(reason):
    (pytest.fail if os.environ.get("ACQD_REQUIRE_TOOLS") else pytest.skip)(reason)


def require_tools(*programs):
    if missing := [program for program in programs if not shutil.which(program)]:
        unavailable(f"install {', '.join(missing)} to run this test")
