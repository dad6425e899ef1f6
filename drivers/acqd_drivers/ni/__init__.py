"""National Instruments boards, through the `nidaqmx` package and the NI-DAQmx driver."""
