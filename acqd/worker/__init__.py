"""The process that decodes frames for a daemon."""
