"""docs/hardware.md, against the product."""

import re
import tomllib
from pathlib import Path

import pytest

from acqd.hal.registry import load_driver

PAGE = (Path(__file__).parents[2] / "docs/hardware.md").read_text("utf-8")


def test_the_check_prints_what_the_page_shows(acqd_cli):
    command, shown = re.search(r"```console\n\$ acqd (.*?)\n(.*?)```", PAGE, re.DOTALL).groups()
    printed = acqd_cli(*command.split()).stdout
    # The count rate depends on how long the last read was.
    assert re.sub(r"\d+ counts", "", printed) == re.sub(r"\d+ counts", "", shown)


def test_the_overtone_outputs_are_valid():
    table = tomllib.loads(re.search(r"```toml\n(.*?)```", PAGE, re.DOTALL)[1])["gate"]
    settings = load_driver(table["driver"]).settings_model.parse(table)
    assert list(settings.outputs) == ["phase_a", "phase_b", "phase_c", "phase_d"]


@pytest.mark.parametrize("driver", ["ni-gate", "ni-adc", "timetagger"])
def test_every_setting_is_listed(driver):
    rows = re.search(rf"\| `{driver}` \| Default.*?\n(.*?)\n\n", PAGE, re.DOTALL)[1].splitlines()
    listed = {key for row in rows for key in re.findall(r"`(\w+)`", row.split("|")[1])}
    assert listed == load_driver(driver).settings_model.model_fields.keys() - {"driver"}
