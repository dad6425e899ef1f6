"""The default decoder for counted ions. Read `model.py` first, and then `reference.py`."""
