"""The experiments of three papers, repeated on the simulator, for tests and benchmarks alike.

Unlike the rest of the simulator, this package uses acqd's decoders and analysis: it measures them.
"""
