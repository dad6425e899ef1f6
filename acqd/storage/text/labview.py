"""LabVIEW measurement files (.lvm), which are text with a header before each segment."""

from dataclasses import replace

from acqd.errors import InputError
from acqd.storage.text.settings import find_sampling
from acqd.storage.text.table import parse_table
from acqd.storage.traces import Table

SIGNATURE = "LabVIEW Measurement"


def parse_labview(text: str) -> Table:
    lines = text.split("\n")
    separator = text[len(SIGNATURE) :][:1]
    if separator not in (",", ";"):
        separator = "\t"
    settings: list[list[str]] = []
    names: list[str] | None = None
    in_header, in_special = True, False
    for place, line in enumerate(lines):
        tag = line.partition(separator)[0]
        in_special |= tag == "***Start_Special***"
        in_header |= tag in ("Channels", "Notes", "Test_Name")  # these open a segment's header
        if in_special or in_header:
            settings += [] if in_special or names else [line.split(separator)]
            in_special &= tag != "***End_Special***"
            in_header &= tag != "***End_of_Header***"
            lines[place] = ""
        elif tag == "X_Value":
            if names is not None:
                if line.split(separator) != names:
                    raise InputError(f"line {place + 1}: this segment has other channels")
                lines[place] = ""
            names = line.split(separator)
    mark = next((row[1] for row in settings if row[0] == "Decimal_Separator" and row[1:]), None)
    table = parse_table("\n".join(lines), separator, mark if mark in (".", ",") else None)
    return replace(table, sampling=find_sampling(settings))
