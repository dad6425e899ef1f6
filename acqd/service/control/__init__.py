"""Answers clients: JSON-RPC, the state machine and the lease."""
