import re
import signal

from tests.daemons import patched, wait_for

COUNT_HEADERS_ON_SIGNAL = """
import gc, signal, sys
from acqd.header import Header
def count(*_):
    gc.collect()
    print("headers:", sum(type(each) is Header for each in gc.get_objects()), file=sys.stderr)
signal.signal(signal.SIGUSR1, count)
"""


def test_runs_that_wait_for_a_worker_keep_no_header_in_memory(serve):
    command = patched(COUNT_HEADERS_ON_SIGNAL)
    daemon = serve("--workers", 0, settings=["detector.paced=false"], command=command)
    for _ in range(12):
        daemon.acquire(1)
    assert daemon.client.status()["backlog"] == 12
    daemon.process.send_signal(signal.SIGUSR1)
    found = wait_for(lambda: re.search(r"headers: (\d+)\n", daemon.log_path.read_text()))
    assert 1 <= int(found[1]) <= 3
