"""The `.acq` run file. `docs/run-file.md` describes its format."""
