"""A simulated bench, and the gate and detectors that stand on it."""
