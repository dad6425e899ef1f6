"""docs/hardware.md, against the product."""

import re
import tomllib

from acqd.hal.registry import load_driver
from tests.manual import code_blocks


def test_the_check_prints_what_the_page_shows(acqd_cli):
    command, shown = code_blocks("hardware.md", "console")[0].split("\n", 1)
    printed = acqd_cli(*command.removeprefix("$ acqd ").split()).stdout
    # The count rate depends on how long the last read was.
    assert re.sub(r"\d+ counts", "", printed) == re.sub(r"\d+ counts", "", shown)


def test_the_overtone_outputs_are_valid():
    table = tomllib.loads(code_blocks("hardware.md", "toml")[0])["gate"]
    settings = load_driver(table["driver"]).settings_model.parse(table)
    assert list(settings.outputs) == ["phase_a", "phase_b", "phase_c", "phase_d"]
