"""Writes indexed mzML as ProteoWizard does for ion mobility: a spectrum for each drift scan.

The XML is written directly, and the index waits in a temporary file, so that memory stays flat.
"""

import base64
import hashlib
import json
import re
import shutil
import zlib
from collections.abc import Iterable, Iterator
from importlib.metadata import version
from itertools import chain
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from acqd.errors import InputError
from acqd.header import Header
from acqd.readings import measured_tube
from acqd.storage.profile import with_zeros_beside
from acqd.storage.recording import OutputFrame, RunMetadata
from acqd.storage.uimf.frame_setup import FrameSetup, first_scan

_COUNT_WIDTH = 16
"""The list opens with its length, which is filled in last: empty scans are left out."""

_ACCESSIONS = {
    "64-bit float": "MS:1000523",
    "Conversion to mzML": "MS:1000544",
    "MS1 spectrum": "MS:1000579",
    "MSn spectrum": "MS:1000580",
    "UIMF format": "MS:1002531",
    "UIMF nativeID format": "MS:1002532",
    "custom unreleased software tool": "MS:1000799",
    "detector type": "MS:1000026",
    "instrument model": "MS:1000031",
    "intensity array": "MS:1000515",
    "ion mobility drift time": "MS:1002476",
    "ionization type": "MS:1000008",
    "m/z": "MS:1000040",
    "m/z array": "MS:1000514",
    "millisecond": "UO:0000028",
    "minute": "UO:0000031",
    "ms level": "MS:1000511",
    "negative scan": "MS:1000129",
    "no combination": "MS:1000795",
    "number of detector counts": "MS:1000131",
    "positive scan": "MS:1000130",
    "profile spectrum": "MS:1000128",
    "scan start time": "MS:1000016",
    "SHA-1": "MS:1000569",
    "time-of-flight": "MS:1000084",
    "total ion current": "MS:1000285",
    "zlib compression": "MS:1000574",
}


def write_mzml(path: Path, metadata: RunMetadata, frames: Iterable[OutputFrame]) -> list[str]:
    header, axes = metadata.header, metadata.header.axes
    if not axes.bins or (axes.rows.key, axes.columns.key) != ("drift_ms", "mz"):
        raise InputError(
            "mzML needs drift times and an m/z calibration, which this recording lacks; "
            "write .csv or .acq"
        )
    remaining = iter(frames)
    first, count = next(remaining), 0
    with path.open("w+b") as file, TemporaryFile(dir=path.parent) as index:
        file.write(f"{_head(metadata, first)}<spectrumList count=".encode())
        count_at = file.tell()
        file.write(b" " * _COUNT_WIDTH + b' defaultDataProcessingRef="export">\n')
        for frame in chain([first], remaining):
            for name, points, content in _spectra(header, frame):
                index.write(f'<offset idRef="{name}">{file.tell()}</offset>\n'.encode())
                opening = f'<spectrum index="{count}" id="{name}" defaultArrayLength="{points}">'
                file.write(f"{opening}\n{content}</spectrum>\n".encode())
                count += 1
        file.write(b"</spectrumList>\n</run>\n</mzML>\n")
        index_at = file.tell()
        file.write(b'<indexList count="1">\n<index name="spectrum">\n')
        index.seek(0)
        shutil.copyfileobj(index, file)
        file.write(b"</index>\n</indexList>\n<indexListOffset>%d</indexListOffset>\n" % index_at)
        file.write(b"<fileChecksum>")
        file.seek(count_at)
        file.write(b'"%d"' % count)
        file.seek(0)
        checksum = hashlib.file_digest(file, "sha1").hexdigest()
        file.write(f"{checksum}</fileChecksum>\n</indexedmzML>\n".encode())
    return []


def _head(metadata: RunMetadata, first: OutputFrame) -> str:
    header = metadata.header
    sample = header.sample.model_dump(exclude={"name"})
    tube = measured_tube(header.drift_tube, [first.entry.facts])
    sample |= tube.model_dump() if tube else {}
    models = {
        role: device.model + " (simulated)" * device.simulated
        for role, device in header.devices.items()
    }
    decoding = {
        "source": header.source,
        "decoder": first.result.decoder if first.result else None,
        "method": json.dumps(header.method) if header.method else None,
    }
    schemas = "http://psi.hupo.org/ms/mzml http://psidev.info/files/ms/mzML/xsd"
    return f"""\
<?xml version="1.0" encoding="utf-8"?>
<indexedmzML xmlns="http://psi.hupo.org/ms/mzml" \
xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" \
xsi:schemaLocation="{schemas}/mzML1.1.2_idx.xsd">
<mzML xsi:schemaLocation="{schemas}/mzML1.1.0.xsd" version="1.1.0">
<cvList count="2">
<cv id="MS" fullName="Proteomics Standards Initiative Mass Spectrometry Ontology" \
URI="https://raw.githubusercontent.com/HUPO-PSI/psi-ms-CV/master/psi-ms.obo"/>
<cv id="UO" fullName="Unit Ontology" URI="http://purl.obolibrary.org/obo/uo.obo"/>
</cvList>
<fileDescription>
<fileContent>
{_term("MS1 spectrum")}{_term("profile spectrum")}</fileContent>
{_source_file(metadata)}</fileDescription>
<sampleList count="1">
<sample id="sample" name={_quoted(header.sample.name)}>
{_user_params(sample)}</sample>
</sampleList>
<softwareList count="1">
<software id="acqd" version="{version("acqd")}">
{_term("custom unreleased software tool", "acqd")}</software>
</softwareList>
<instrumentConfigurationList count="1">
<instrumentConfiguration id="instrument">
{_term("instrument model")}{_user_params(models)}<componentList count="3">
<source order="1">{_term("ionization type")}</source>
<analyzer order="2">{_term("time-of-flight")}</analyzer>
<detector order="3">{_term("detector type")}</detector>
</componentList>
</instrumentConfiguration>
</instrumentConfigurationList>
<dataProcessingList count="1">
<dataProcessing id="export">
<processingMethod order="0" softwareRef="acqd">
{_term("Conversion to mzML")}{_user_params(decoding)}</processingMethod>
</dataProcessing>
</dataProcessingList>
<run id="run_{re.sub(r"[^0-9A-Za-z]", "_", header.run_id)}" \
defaultInstrumentConfigurationRef="instrument" sampleRef="sample" \
startTimeStamp="{header.started.isoformat(timespec="seconds")}">
"""


def _source_file(metadata: RunMetadata) -> str:
    """Only a finished UIMF file can be listed: mzML requires a format term and a checksum."""
    path = metadata.source
    if path is None or path.suffix.lower() != ".uimf" or Path(f"{path}-wal").exists():
        return ""
    with path.open("rb") as file:
        checksum = hashlib.file_digest(file, "sha1").hexdigest()
    return (
        '<sourceFileList count="1">\n'
        f'<sourceFile id="source" name={_quoted(path.name)} location="file:///">\n'
        f"{_term('UIMF format')}{_term('UIMF nativeID format')}{_term('SHA-1', checksum)}"
        "</sourceFile>\n</sourceFileList>\n"
    )


def _spectra(header: Header, frame: OutputFrame) -> Iterator[tuple[str, int, str]]:
    """The id, number of points and XML content of each scan that holds signal."""
    entry, points = frame.entry, csr_array(frame.intensities)
    points.sort_indices()
    setup = FrameSetup.of(header, entry.number)
    axes, level = setup.axes, 2 if setup.kind == "MS2" else 1
    frame_type = header.uimf_parameters.get(entry.number, {}).get("FrameType", 1)
    shared = (
        _term("ms level", level)
        + _term("MS1 spectrum" if level == 1 else "MSn spectrum")
        + _term(f"{header.sample.polarity} scan")
        + _term("profile spectrum")
    )
    flags = _user_params({"flags": " ".join(entry.flags.names())})
    readings = _user_params(
        {name: str(value) for name, value in entry.facts.get("readings", {}).items()}
        | {
            f"{doubt} controls": " ".join(entry.facts.get(doubt, ()))
            for doubt in ("stale", "unsettled")
        }
    )
    start = _term("scan start time", entry.start_s / 60, "minute")
    # An empty frame gets one empty spectrum, which keeps its place in a chromatogram.
    scans = np.flatnonzero(np.diff(points.indptr)) if points.nnz else np.zeros(1, int)
    for scan, drift_ms in zip(scans.tolist(), axes.drift_ms(scans).tolist(), strict=True):
        row = slice(points.indptr[scan], points.indptr[scan + 1])
        bins, values = with_zeros_beside(points.indices[row], points.data[row], points.shape[1] + 1)
        yield (
            f"frame={entry.number} scan={scan + first_scan(axes)} frameType={frame_type}",
            len(bins),
            f"{shared}{_term('total ion current', float(values.sum()))}{flags}"
            f'<scanList count="1">\n{_term("no combination")}'
            f"<scan>\n{start}{_term('ion mobility drift time', drift_ms, 'millisecond')}"
            f"{readings}</scan>\n"
            '</scanList>\n<binaryDataArrayList count="2">\n'
            f"{_array(axes.mz(bins), 'm/z array', 'm/z')}"
            f"{_array(values, 'intensity array', 'number of detector counts')}"
            "</binaryDataArrayList>\n",
        )


def _array(values: NDArray[np.float64], name: str, unit: str) -> str:
    packed = zlib.compress(values.astype("<f8").tobytes(), 1) if len(values) else b""
    text = base64.b64encode(packed).decode()
    return (
        f'<binaryDataArray encodedLength="{len(text)}">\n'
        f"{_term('64-bit float')}{_term('zlib compression')}{_term(name, unit=unit)}"
        f"<binary>{text}</binary>\n</binaryDataArray>\n"
    )


def _term(name: str, value: object = "", unit: str | None = None) -> str:
    """A term of the PSI-MS vocabulary. Its value must need no escaping."""
    text = f'<cvParam cvRef="MS" accession="{_ACCESSIONS[name]}" name="{name}" value="{value}"'
    if unit is not None:
        accession = _ACCESSIONS[unit]
        text += f' unitCvRef="{accession[:2]}" unitAccession="{accession}" unitName="{unit}"'
    return text + "/>\n"


def _user_params(facts: dict[str, Any]) -> str:
    return "".join(
        f"<userParam name={_quoted(name)} value={_quoted(str(value))}/>\n"
        for name, value in facts.items()
        if value
    )


def _quoted(text: str) -> str:
    """As an attribute's value, without the characters that XML cannot hold."""
    return quoteattr(re.sub("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", "\ufffd", text))
