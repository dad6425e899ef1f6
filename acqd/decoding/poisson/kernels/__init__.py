"""The model of `acqd.decoding.poisson.model`, compiled. Each is tested against `reference.py`."""
