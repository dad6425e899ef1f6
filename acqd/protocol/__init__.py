"""What the daemon, its clients and its workers agree on. `docs/protocol.md` describes it."""

DEFAULT_CONTROL = "tcp://127.0.0.1:5730"
