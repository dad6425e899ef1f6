"""Text files: traces, sequences and TOML, as people and instruments save them."""

from acqd.storage.text.encoding import read_text, read_toml

__all__ = ["read_text", "read_toml"]
