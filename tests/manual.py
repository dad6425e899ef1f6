"""The manual's pages, as tests read them."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def page_text(name):
    return next(page for page in PAGES if page.name == name).read_text(encoding="utf-8")


def code_blocks(name, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page_text(name), re.MULTILINE | re.DOTALL)


def run_example(name):
    """Run a page's Python blocks in order, and give the names that they define."""
    names = {}
    for block in code_blocks(name, "python"):
        exec(compile(block, name, "exec"), names)
    return names
