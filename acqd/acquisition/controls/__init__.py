"""Reads and sets an instrument's controls, each on a thread of its own."""

from acqd.acquisition.controls.control_set import ControlSet
from acqd.acquisition.controls.control_thread import ControlState, ControlThread

__all__ = ["ControlSet", "ControlState", "ControlThread"]
