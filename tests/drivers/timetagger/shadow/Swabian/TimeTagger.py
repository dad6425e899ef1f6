"""Stands in for Swabian's library, with its signatures. `../../fake.py` is the device.

It reaches the devices that FAKE_TIME_TAGGERS lists, each by its port on loopback.
"""

# ruff: noqa: N802, N999

import enum
import os
from multiprocessing.connection import Client

import numpy as np


class TagType(enum.IntEnum):
    TimeTag = 0
    Error = 1
    OverflowBegin = 2
    OverflowEnd = 3
    MissedEvents = 4


def _ask(port, request, *arguments):
    with Client(("127.0.0.1", int(port)), authkey=b"tagger") as connection:
        connection.send((request, arguments))
        answer = connection.recv()
    if isinstance(answer, Exception):
        raise answer
    return answer


def _free_devices():
    ports = os.environ.get("FAKE_TIME_TAGGERS", "").split()
    return {entry: port for port in ports if (entry := _ask(port, "scan"))}


def getVersion():
    return "2.22.6"


def scanTimeTagger(include_model_name=False):
    return tuple(",".join(entry) if include_model_name else entry[0] for entry in _free_devices())


def createTimeTagger(*args, **kwargs):
    (serial,) = args
    for entry, port in _free_devices().items():
        if serial in ("", entry[0]):
            _ask(port, "take")
            return TimeTagger(port, *entry)
    raise RuntimeError("No Time Tagger attached or already in use.")


def freeTimeTagger(tagger):
    _ask(tagger._port, "free")
    tagger._port = None


class TimeTagger:
    def __init__(self, *args, **kwargs):
        self._port, self._serial, self._model = args

    def getSerial(self):
        return self._serial

    def getModel(self):
        return self._model

    def getChannelList(self, *args, **kwargs):
        return _ask(self._port, "channels")

    def getTriggerLevelRange(self, channel):
        return _ask(self._port, "trigger_range")

    def setTriggerLevel(self, channel, voltage):
        _ask(self._port, "set_trigger", channel, voltage)

    def setDeadtime(self, channel, deadtime):
        if not isinstance(deadtime, int):
            raise TypeError("argument 3 of type 'long long'")
        return _ask(self._port, "set_dead_time", channel, deadtime)

    def getDeadtime(self, channel):
        return _ask(self._port, "dead_time", channel)

    def getDeadtimeRange(self, channel):
        return _ask(self._port, "dead_time_range")

    def sync(self, timeout=-1):
        return _ask(self._port, "answers")


class TimeTagStream:
    def __init__(self, tagger, n_max_events, channels):
        self._tagger, self._most_tags = tagger, n_max_events
        _ask(tagger._port, "begin", list(channels))

    def getData(self):
        return TimeTagStreamBuffer(_ask(self._tagger._port, "fetch")[: self._most_tags])

    def stop(self):
        self._tagger = None


class TimeTagStreamBuffer:
    def __init__(self, *args, **kwargs):
        (self._tags,) = args

    @property
    def size(self):
        return len(self._tags)

    def getTimestamps(self):
        return self._tags["time_ps"].astype(np.int64)

    def getChannels(self):
        return self._tags["channel"].astype(np.int32)

    def getEventTypes(self):
        return self._tags["kind"].astype(np.uint8)

    def getMissedEvents(self):
        return self._tags["missed"].astype(np.uint16)
