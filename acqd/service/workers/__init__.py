"""Sends frames to the decoding workers, and keeps the local ones running."""
