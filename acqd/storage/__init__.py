"""Files: the `.acq` run file, and the formats that other tools write and read."""
