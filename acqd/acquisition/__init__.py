"""Turns a gate and a detector into frames. It needs no socket or run file."""
