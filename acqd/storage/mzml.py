"""Writes mzML as ProteoWizard does for ion mobility: one spectrum for each drift scan."""

import json
import re
import warnings
from collections.abc import Iterable
from functools import cache
from importlib.metadata import version
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from acqd.errors import InputError, MissingExtraError
from acqd.header import Header
from acqd.storage.recording import OutputFrame, RunMetadata
from acqd.storage.uimf.frame_setup import FrameSetup

_COUNT_PLACEHOLDER = 10**12
_ID_FORMAT = "UIMF nativeID format"


def write_mzml(path: Path, metadata: RunMetadata, items: Iterable[OutputFrame]) -> list[str]:
    """With no index, which would have to stay in memory and grow with the run."""
    header, axes = metadata.header, metadata.header.axes
    if not axes.bins or (axes.rows.key, axes.columns.key) != ("drift_ms", "mz"):
        raise InputError(
            "mzML needs drift times and an m/z calibration, which this recording lacks; "
            "write .csv or .acq"
        )
    try:
        from psims.mzml.writer import PlainMzMLWriter
    except ImportError:
        raise MissingExtraError("writing mzML", "mzml") from None

    remaining = iter(items)
    first = next(remaining)
    with path.open("wb") as file:
        writer = PlainMzMLWriter(file, close=False, vocabulary_resolver=bundled_vocabularies())
        with writer:
            _describe(writer, header, first)
            started = header.started.isoformat(timespec="seconds")
            run = writer.run(f"run_{_text(header.run_id)}", start_time=started, sample="sample")
            with run, writer.spectrum_list(_COUNT_PLACEHOLDER):
                for item in chain([first], remaining):
                    _add_frame(writer, header, item)
    _set_count(path, writer.spectrum_count)
    return []


@cache
def bundled_vocabularies() -> Any:
    """Left to itself, psims downloads those that it ships with, and parses them for each file."""
    from psims.controlled_vocabulary import OBOCache

    resolver = OBOCache(enabled=False, use_remote=False)
    parse = resolver.load

    @cache
    def load(url: str) -> Any:
        with warnings.catch_warnings(action="ignore", category=ResourceWarning):  # its open files
            return parse(url)

    resolver.load = load
    return resolver


def _describe(writer: Any, header: Header, first: OutputFrame) -> None:
    writer.controlled_vocabularies()
    name = _text(header.source or "")
    kind = "UIMF format" if name.lower().endswith(".uimf") else "mass spectrometer file format"
    source = {"id": "source", "name": name, "location": ".", "params": [kind, _ID_FORMAT]}
    writer.file_description(["MS1 spectrum", "profile spectrum"], [source])
    facts = header.sample.model_dump(exclude={"name"})
    facts |= header.drift_tube.model_dump() if header.drift_tube else {}
    notes = _user_params(facts)
    writer.sample_list([{"id": "sample", "name": _text(header.sample.name), "params": notes}])
    tool = {"custom unreleased software tool": "acqd"}
    writer.software_list([{"id": "acqd", "version": version("acqd"), "params": [tool]}])
    parts = [
        writer.Source(1, ["ionization type"]),
        writer.Analyzer(2, ["time-of-flight"]),
        writer.Detector(3, ["detector type"]),
    ]
    models = {
        role: device.model + " (simulated)" * device.simulated
        for role, device in header.devices.items()
    }
    instrument = ["instrument model", *_user_params(models)]
    writer.instrument_configuration_list(
        [writer.InstrumentConfiguration("instrument", parts, instrument)]
    )
    decoding = {
        "decoder": first.result.decoder if first.result else None,
        "method": json.dumps(header.method) if header.method else None,
    }
    steps = ["Conversion to mzML", *_user_params(decoding)]
    method = writer.ProcessingMethod(order=0, software_reference="acqd", params=steps)
    writer.data_processing_list([writer.DataProcessing([method], id="export")])


def _add_frame(writer: Any, header: Header, item: OutputFrame) -> None:
    entry, frame = item.entry, csr_array(item.intensities)
    conditions = FrameSetup.of(header, entry.number)
    level = 2 if conditions.kind == "MS2" else 1
    frame_type = header.uimf_parameters.get(entry.number, {}).get("FrameType", 1)
    kind = [{"ms level": level}, "MS1 spectrum" if level == 1 else "MSn spectrum"]
    flags = _user_params({"flags": " ".join(entry.flags.names())})
    mz, scans = conditions.axes.mz(frame.indices), np.flatnonzero(np.diff(frame.indptr))
    for scan, drift_ms in zip(scans, conditions.axes.drift_ms(scans).tolist(), strict=True):
        points = slice(frame.indptr[scan], frame.indptr[scan + 1])
        drift = {"name": "ion mobility drift time", "unit_name": "millisecond"}
        writer.write_spectrum(
            mz[points],
            frame.data[points],
            id=f"frame={entry.number} scan={scan + conditions.first_scan} frameType={frame_type}",
            polarity=None,
            centroided=False,
            scan_start_time=entry.start_s / 60,
            params=[*kind, {"total ion current": float(frame.data[points].sum())}, *flags],
            scan_params=[drift | {"value": drift_ms}],
            encoding=np.float64,
        )
    # psims remembers every id, both ways, for references that we never make.
    writer.context["Spectrum"].clear()
    writer.context["Spectrum"].bijection.clear()


def _user_params(facts: dict[str, Any]) -> list[Any]:
    from psims.xml import UserParam

    return [
        UserParam(name=_text(name), value=_text(str(value)))
        for name, value in facts.items()
        if value
    ]


def _text(text: str) -> str:
    """Without the characters that XML cannot hold."""
    return re.sub("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", "\ufffd", text)


def _set_count(path: Path, spectra: int) -> None:
    """The list begins with its length, which is known only now: empty scans are left out."""
    placeholder = f'<spectrumList count="{_COUNT_PLACEHOLDER}"'.encode()
    with path.open("r+b") as file:
        line = next(line for line in iter(file.readline, b"") if placeholder in line)
        file.seek(file.tell() - len(line) + line.index(placeholder))
        file.write(f'<spectrumList count="{spectra}"'.encode().ljust(len(placeholder)))
