"""A recording in any format, for notebooks and for the commands that read one."""

from acqd.runs.run import Run, Track, open_run, open_when_started

__all__ = ["Run", "Track", "open_run", "open_when_started"]
