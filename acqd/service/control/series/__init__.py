"""Series of runs: the checks of a plan, the queue, and the file that outlives the daemon."""
