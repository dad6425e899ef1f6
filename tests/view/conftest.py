import numpy as np
import pytest
from scipy.sparse import csr_array, vstack

from acqd.frame import Frame
from acqd.header import Axes, Header, Sample
from acqd.storage.acq.records import FrameRecord
from acqd.storage.acq.writer import RunWriter
from acqd_sim.browser import TOOLS, open_chromium
from tests.tools import require_tools
from tests.view.browser import Browser
from tests.view.truth import BINS, DELAY_SCANS, IONS, MARKUP, SCANS, SEQUENCE


@pytest.fixture(scope="package")
def chromium():
    require_tools(*TOOLS)
    with open_chromium() as driver:
        yield Browser(driver)


@pytest.fixture
def browser(chromium):
    chromium.errors()
    yield chromium
    chromium.driver.get("about:blank")


@pytest.fixture(scope="package")
def stored_run(tmp_path_factory):
    """Three encoded frames of `IONS`, each one TOF bin wide. Frame n is n times as strong.

    Beside it are `broken.acq`, and `later.acq`: frame 1, delayed by `DELAY_SCANS`.
    """
    rows, columns, counts = [], [], []
    for ion in IONS:
        for element in np.flatnonzero([int(bit) for bit in SEQUENCE]):
            for offset, count in ion.profile.items():
                rows.append((ion.scan + offset + element * SCANS // len(SEQUENCE)) % SCANS)
                columns.append(ion.bin)
                counts.append(count)
    frame = csr_array((counts, (rows, columns)), shape=(SCANS, BINS))
    header = Header(
        axes=Axes(scans=SCANS, bins=BINS, scan_us=100, bin_ns=1.6, mz_slope_per_us=0.2**0.5),
        method={"name": "hadamard", "sequence": SEQUENCE, "decoder": "inverse"},
        sample=Sample(name=MARKUP, operator=MARKUP, notes=MARKUP),
    )
    folder = tmp_path_factory.mktemp("stored")
    later = vstack([frame[-DELAY_SCANS:], frame[:-DELAY_SCANS]], format="csr")
    runs = {"<u>run&amp;.acq": [frame * n for n in (1, 2, 3)], "later.acq": [later]}
    for name, frames in runs.items():
        with RunWriter.create(folder / name, header, []) as writer, writer.transaction():
            for number, values in enumerate(frames, 1):
                writer.add_frame(FrameRecord.pack(Frame(number, values, number, duration_s=1.0)))
            writer.set_verdict("stopped", MARKUP)
    (folder / "broken.acq").write_text("not a run")
    return folder / "<u>run&amp;.acq"
