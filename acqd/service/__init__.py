"""The daemon: it drives the devices, stores frames, hands them to workers and answers clients."""
