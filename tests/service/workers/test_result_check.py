from dataclasses import replace

import numpy as np
import pytest
import zmq
from scipy.sparse import csr_array

from acqd.acquisition.instrument import acquire
from acqd.config import bundled_configs, load_config
from acqd.errors import AcqdError
from acqd.frame import Result
from acqd.methods import parse_method
from acqd.protocol import jobs
from acqd.protocol.endpoints import connect
from acqd.service.workers.result_check import check_result
from acqd.storage.acq import codec
from acqd.storage.acq.records import ResultRecord
from tests.recordings import AXES, header, spectrum
from tests.service.checks import ended_well, rows

IONS = spectrum().astype(float)
TRACES = [name for name in bundled_configs() if name.startswith("sim-faraday")]


def packed(values, unassigned=0.0):
    return ResultRecord.pack(1, Result(csr_array(values), "poisson", unassigned))


def holding(values):
    return replace(packed(IONS), blob=codec.encode(csr_array(values)))


@pytest.mark.parametrize(
    ("record", "named"),
    [
        (replace(packed(IONS), blob=b"not a frame"), "damaged"),
        (holding(IONS[:-1]), "shape"),
        (holding(IONS[:, :-1]), "shape"),
        (replace(packed(IONS), blob=codec.encode(IONS.sum(axis=1))), "shape"),
        (holding(np.where(IONS == 80, np.nan, IONS)), "not finite"),
        (holding(np.where(IONS == 80, np.inf, IONS)), "not finite"),
        (holding(IONS * 1.01), "its summary says"),
        (packed(IONS * 1.01), "raw total"),
        (packed(IONS, unassigned=10), "raw total"),
        (packed(np.where(IONS == 80, -80, IONS), unassigned=160), "negative"),
    ],
)
def test_a_wrong_result_is_refused(record, named):
    method = parse_method(header().method)
    check_result(packed(IONS * 0.9, unassigned=IONS.sum() * 0.1), IONS.sum(), method, AXES)
    with pytest.raises(AcqdError, match=named):
        check_result(record, IONS.sum(), method, AXES)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        *((name, []) for name in TRACES),
        ("sim-faraday-hadamard", ["method.baseline_order=3"]),
        ("sim-faraday-hadamard", ["method.baseline_order=null", "method.cold_start_ms=10"]),
        ("sim-faraday-hadamard", ["method.baseline_order=null", "method.spectrum_ms=7"]),
        *(
            ("sim-tof", ["detector.bin_ns=64", f"method.decoder={decoder}"])
            for decoder in ("inverse", "validated", "poisson")
        ),
        ("sim-tof-averaging", ["detector.bin_ns=64"]),
    ],
)
def test_what_a_method_decodes_passes(name, settings):
    config = load_config(name, ["detector.paced=false", *settings])
    run_header, (frame,) = acquire(config, 1)
    record = ResultRecord.pack(1, config.method.decode(frame.intensities, run_header.axes))
    check_result(record, frame.intensities.sum(), config.method, run_header.axes)
    doubled = codec.encode(abs(record.unpack().intensities) * 2)
    with pytest.raises(AcqdError, match="its summary says"):
        check_result(replace(record, blob=doubled), 0, config.method, run_header.axes)


def test_a_daemon_stores_no_wrong_result(serve):
    daemon = serve("--workers", 0)
    with connect(zmq.DEALER, daemon.client.status()["endpoints"]["workers"], None) as worker:
        worker.send_json({"type": "ready", "name": "doubles", "credits": 1})
        daemon.until(lambda status: status["workers"] == 1)
        daemon.client.start(frames=1)
        while daemon.client.status()["state"] != "idle":
            if worker.poll(10) and (job := jobs.unpack(worker.recv_multipart()))[1]:
                wrong = packed(codec.decode(job[1]) * 2)
                answer = jobs.Answer(
                    run_id=job[0].run_id, number=1, decode_s=0, summary=wrong.summary
                )
                worker.send_multipart(jobs.pack(answer, wrong.blob))
    run = ended_well(daemon, "complete")
    assert (run["frames_decoded"], run["frames_failed"]) == (0, 1)
    assert "of a raw total of" in rows(run["path"], "SELECT cause FROM failures")[0][0]
