"""acqd on the simulated bench, beside the papers that its methods come from."""
