"""Drivers for real devices, found through the `acqd.drivers` entry-point group."""
