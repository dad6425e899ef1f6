"""Series of runs: plan validation, the queue, and its saved file."""
