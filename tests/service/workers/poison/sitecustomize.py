"""On PYTHONPATH, makes workers crash on one frame, stall once on another, lag, or never start."""

import os
import sys
import time
from pathlib import Path

if "acqd.worker" in sys.orig_argv:
    if start := os.environ.get("AT_START"):
        os._exit(3) if start == "crash" else time.sleep(3600)

    from acqd.worker import loop

    answer = loop._answer

    def poisoned(job, raw):
        if str(job.number) == os.environ.get("CRASH_ON_FRAME"):
            os._exit(139)
        once = Path(os.environ.get("STALL_UNLESS_EXISTS", "."))
        if job.number == 2 and not once.exists():
            once.touch()
            time.sleep(3600)
        if (slow := os.environ.get("SLOW_WHILE_EXISTS")) and Path(slow).exists():
            time.sleep(0.5)
        return answer(job, raw)

    loop._answer = poisoned
