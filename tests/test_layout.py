"""Tests mirror the source, and neither import the benchmarks nor are imported by them."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
TESTS = ROOT / "tests"
PACKAGES_BESIDE_ACQD = {"drivers": "drivers/acqd_drivers", "sim": "sim_drivers/acqd_sim"}
ACROSS_PACKAGES = {"compatibility", "docs", "windows", "drivers/controls", "drivers/own_driver"}


def mirrored_source(folder):
    top, _, rest = folder.partition("/")
    return ROOT / PACKAGES_BESIDE_ACQD.get(top, f"acqd/{top}") / rest


def imported_packages(path):
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level == 0:
            yield node.module.partition(".")[0]


def test_each_folder_of_tests_is_named_after_the_source_that_it_tests():
    folders = {path.parent.relative_to(TESTS).as_posix() for path in TESTS.rglob("test_*.py")}
    sources = {folder: mirrored_source(folder) for folder in folders}
    unmatched = {
        folder
        for folder, source in sources.items()
        if not source.is_dir() and not source.with_suffix(".py").is_file()
    }
    assert unmatched == ACROSS_PACKAGES


@pytest.mark.parametrize(("folder", "other"), [("tests", "benchmarks"), ("benchmarks", "tests")])
def test_tests_and_benchmarks_do_not_import_each_other(folder, other):
    paths = list((ROOT / folder).rglob("*.py"))
    assert paths
    assert [path for path in paths if other in imported_packages(path)] == []
