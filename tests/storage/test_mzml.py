"""mzML, as other projects' readers and validators see it."""

import hashlib
import re
import subprocess
import warnings
from functools import cache
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest

from acqd.header import Sample
from tests.recordings import encoded, record, spectrum, write_run
from tests.storage.uimf import pnnl
from tests.tools import require_tools


@cache
def vocabulary():
    """The one that psims ships with. Left to itself, pyteomics would download it."""
    from psims.controlled_vocabulary import OBOCache

    with warnings.catch_warnings(action="ignore", category=ResourceWarning):
        bundled = OBOCache(enabled=False, use_remote=False)
        return bundled.load("http://purl.obolibrary.org/obo/ms/psi-ms.obo")


def by_pyteomics(path):
    from pyteomics import mzml

    with mzml.MzML(str(path), cv=vocabulary()) as reader:
        for found in reader:
            scan = found["scanList"]["scan"][0]
            drift, start = scan["ion mobility drift time"], scan["scan start time"]
            assert (drift.unit_info, start.unit_info) == ("millisecond", "minute")
            yield found["id"], start * 60, drift, found["m/z array"], found["intensity array"]


def by_openms(path):
    with warnings.catch_warnings(action="ignore"):
        import pyopenms

    experiment = pyopenms.MSExperiment()
    pyopenms.MzMLFile().load(str(path), experiment)
    for found in experiment:
        yield found.getNativeID(), found.getRT(), found.getDriftTime(), *found.get_peaks()


@pytest.mark.parametrize("read", [by_pyteomics, by_openms])
@pytest.mark.parametrize("raw", [False, True])
def test_mzml_reads_back_with_the_same_intensities_and_axes(acqd, run_file, tmp_path, read, raw):
    acqd("demux", run_file, "-o", "both.acq", "--decoder", "validated")
    acqd("export", "both.acq", "-o", "out.mzML", *["--raw"] * raw)
    frames = {n: encoded(spectrum(n)) if raw else spectrum(n) for n in (1, 2, 3)}
    scans = [(n, scan) for n in frames for scan in np.flatnonzero(frames[n].any(axis=1))]
    for (number, scan), found in zip(scans, read(tmp_path / "out.mzML"), strict=True):
        name, start_s, drift_ms, mz, intensities = found
        row = np.append(frames[number][scan], 0)
        bins = np.flatnonzero(np.convolve(row > 0, [1, 1, 1], "same"))  # with a zero on each side
        assert name == f"frame={number} scan={scan} frameType=1"
        assert (start_s, drift_ms) == pytest.approx((number * 6, scan / 10))
        assert mz == pytest.approx((0.4 * np.maximum(bins * 0.2 - 0.1, 0)) ** 2)
        assert intensities == pytest.approx(row[bins], rel=1e-4)
    text = (tmp_path / "out.mzML").read_text(encoding="utf-8")
    assert f'<spectrumList count="{len(scans)}"' in text
    assert "=1+1 &lt;µ&gt;" in text


def test_mzml_is_valid_by_its_schema(acqd, run_file):
    from lxml import etree

    acqd("export", run_file, "-o", "out.mzML")
    (definition,) = Path(files("psims.validation")).glob("xsd/mzML1.1.2_idx.xsd")
    etree.XMLSchema(file=definition).assertValid(etree.parse("out.mzML"))


def test_mzml_keeps_each_frames_level_and_calibration(acqd, tmp_path):
    scans = [(3, 9, 9, pnnl.pack([-250, 9]))]
    second = {"FrameType": 2, "CalibrationSlope": 0.8}
    pnnl.write(tmp_path / "in.uimf", [(scans, {}), (scans, second)])
    acqd("export", "in.uimf", "-o", "out.mzML")
    one, two = by_openms("out.mzML")
    assert two[0] == "frame=2 scan=3 frameType=2"
    assert two[3] == pytest.approx(4 * one[3])
    levels = re.findall(r'name="ms level" value="(\d)"', (tmp_path / "out.mzML").read_text())
    assert levels == ["1", "2"]


def test_the_index_and_the_checksum_are_true(acqd, run_file):
    acqd("export", run_file, "-o", "out.mzML")
    data = Path("out.mzML").read_bytes()
    index = re.findall(rb'<offset idRef="(.*)">(\d+)<', data)
    assert len(index) == data.count(b"<spectrum ")
    for place, (name, offset) in enumerate(index):
        assert data.startswith(b'<spectrum index="%d" id="%s"' % (place, name), int(offset))
    assert data.startswith(b"<indexList ", int(re.search(rb"<indexListOffset>(\d+)", data)[1]))
    checked, tag, rest = data.partition(b"<fileChecksum>")
    assert rest[:40].decode() == hashlib.sha1(checked + tag).hexdigest()


def test_every_term_is_the_vocabularys(acqd, run_file):
    acqd("export", run_file, "-o", "out.mzML", "--polarity", "negative")
    text = Path("out.mzML").read_text(encoding="utf-8")
    for accession, name in set(re.findall(r'ccession="(MS:\d+)" \w+="(.*?)"', text)):
        assert vocabulary()[accession].name == name


@pytest.mark.parametrize(
    ("stored", "option", "stated"),
    [
        ("positive", [], "positive"),
        ("negative", [], "negative"),
        ("positive", ["--polarity=negative"], "negative"),
    ],
)
def test_each_spectrum_states_the_polarity(acqd, tmp_path, stored, option, stated):
    write_run(tmp_path / "run.acq", sample=Sample(polarity=stored))
    acqd("export", "run.acq", "-o", "out.mzML", *option)
    text = Path("out.mzML").read_text()
    assert text.count(f'name="{stated} scan"') == text.count("<spectrum ")


def accepted_by_other_tools(path):
    """The spectra that ProteoWizard's peak picker makes, once OpenMS has validated the file."""
    require_tools("FileInfo", "msconvert")
    run = {"capture_output": True, "text": True, "check": True}
    verdict = subprocess.run(["FileInfo", "-in", path, "-v"], **run).stdout
    assert verdict.count("Success") == 2, verdict  # by the schema, and by the vocabulary's rules
    subprocess.run(["msconvert", path, "--filter", "peakPicking cwt", "-o", "picked"], **run)
    return list(by_openms(Path("picked", path)))


def test_single_points_and_an_empty_frame_pass_other_tools(acqd, tmp_path):
    write_run(tmp_path / "run.acq", [record(1, spectrum()), record(2, spectrum(0))])
    acqd("export", "run.acq", "-o", "out.mzML")
    *_, (name, _, _, mz, _) = accepted_by_other_tools("out.mzML")
    assert (name, len(mz)) == ("frame=2 scan=0 frameType=1", 0)


@pytest.mark.parametrize("command", ["export", "demux"])
def test_the_real_frame_passes_other_tools(acqd, real_data, command):
    acqd(command, real_data / "9pep_mix_1uM_4bit_50_12Dec11_encoded.uimf", "-o", "out.mzML")
    (mz,) = [s[3] for s in accepted_by_other_tools("out.mzML") if "scan=120 " in s[0]]
    assert np.abs(mz - 523.775).min() < 0.05  # angiotensin II 2+
