"""Stores a run's frames and results, and recovers unfinished run files."""
