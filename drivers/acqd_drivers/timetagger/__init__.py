"""Swabian Instruments' Time Taggers, through the `swabian-timetagger` package."""

from acqd_drivers.timetagger.tdc import TimeTaggerTdc

__all__ = ["TimeTaggerTdc"]
