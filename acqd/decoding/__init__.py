"""Gate sequences, and the decoders that undo them. numba is imported on first use."""

from acqd.decoding.decoders import DecoderName, MisfitWarning, compile_kernels, decode, demultiplex
from acqd.decoding.rounding import round_counts
from acqd.decoding.sequences import parse_sequence
from acqd.decoding.sylvester import invert_sylvester, sylvester_matrix

__all__ = [
    "DecoderName",
    "MisfitWarning",
    "compile_kernels",
    "decode",
    "demultiplex",
    "invert_sylvester",
    "parse_sequence",
    "round_counts",
    "sylvester_matrix",
]
