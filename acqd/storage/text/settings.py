"""Finds the sampling among the settings that oscilloscopes and LabVIEW save with a trace."""

import re
from collections.abc import Iterator
from itertools import pairwise

from acqd.storage import headings
from acqd.storage.traces import Sampling

_STEP_IN_SECONDS = re.compile(
    r"sampl(?:e|ing) ?(?:interval|period)|(?:x ?)?increment|[xt] ?inc|delta x|h ?resolution"
)
"""Instruments write these in seconds, unless they name a unit."""
_STEP = re.compile(r"dt|delta t|time (?:step|interval|increment)|dwell(?: time)?")
_RATE = re.compile(r"sampl(?:e|ing) ?(?:rate|frequency)")
_START = re.compile(r"start|[xt]0|x ?org|x ?origin|h ?offset")
_TIME_UNIT = re.compile(r"horizontal units?|[xh] ?units?|x unit label|time units?")
_SIGNAL_UNIT = re.compile(r"vertical units?|[yv] ?units?|y unit label")
_QUANTITY = re.compile(r"([-+]?\d{1,30}(?:[.,]\d{0,30})?(?:[eE][-+]?\d{1,3})?) ?(\D*)")
_RATE_UNIT = re.compile(r"([kMG]?)(?:Hz|Sa?/s|sps)?", re.IGNORECASE)
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}


def find_sampling(rows: list[list[str]]) -> Sampling:
    """`rows` are the cells above and beside the numbers."""
    step_us = start_us = time_unit_us = segment_rows = None
    is_volts = False
    for label, value in _settings(rows):
        name, _, unit = re.sub(r"[\[(]", "(", label).partition("(")
        key = re.sub(r"[\s_-]+", " ", name.lower()).strip(" :")
        quantity = _QUANTITY.fullmatch(value)
        if quantity is None:
            if _TIME_UNIT.fullmatch(key):
                time_unit_us = headings.time_unit_us(value)
            elif key == "x dimension" and value == "Time":
                time_unit_us = time_unit_us or 1e6
            is_volts |= bool(_SIGNAL_UNIT.fullmatch(key)) and headings.names_volts(value)
            continue
        number, unit = float(quantity[1].replace(",", ".")), quantity[2] or unit.strip(")] ")
        unit_us = headings.time_unit_us(unit) if unit else time_unit_us or 1e6
        if _STEP_IN_SECONDS.fullmatch(key) or (unit and _STEP.fullmatch(key)):
            step_us = step_us or (number * unit_us if unit_us and number > 0 else None)
        elif _RATE.fullmatch(key) and number > 0 and (rate := _RATE_UNIT.fullmatch(unit)):
            step_us = step_us or 1e6 / (number * _PREFIXES[rate[1].lower()])
        elif _START.fullmatch(key) and unit_us and start_us is None:
            start_us = number * unit_us
        elif key in ("samples", "segmentsize") and number < 2**31:
            segment_rows = segment_rows or int(number)
    if rows and "".join(rows[0][:1]).upper().startswith("LECROY"):  # it states no unit
        time_unit_us = 1e6
    return Sampling(step_us, start_us or 0.0, time_unit_us, is_volts, segment_rows)


def _settings(rows: list[list[str]]) -> Iterator[tuple[str, str]]:
    """Labels with their values, which stand in the same cell, in the next one, or below."""
    for cells, below in pairwise([*rows, []]):
        has_values_below = "Increment" in cells[1:]
        if has_values_below:
            yield from zip(cells, below, strict=False)
        for cell, following in pairwise([*cells, ""]):
            if match := re.fullmatch(r"([^:=]{1,40})[:=] *(.+)", cell):
                yield match[1], match[2]
            elif not has_values_below:
                yield cell, following
