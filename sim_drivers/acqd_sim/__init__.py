"""Simulated gates, detectors and controls, and the helpers that tests and benchmarks share."""
