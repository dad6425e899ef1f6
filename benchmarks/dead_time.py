"""The linear range of a TDC with one anode, with and without the correction for dead time."""

from acqd.acquisition.instrument import acquire
from acqd.config import load_config
from benchmarks.report import print_table

PERIODS = 100
FILLED_S = 0.0912
"""The time for which the trap takes in ions, in each period."""


def row(ions_a_packet):
    ions_per_s = ions_a_packet * 64 / FILLED_S
    ion = f"name='bradykinin', mz=530.78, charge=2, ccs_a2=343, ions_per_s={ions_per_s}"
    settings = [f"detector.species=[{{{ion}}}]", f"method.accumulations={PERIODS}"]
    settings += ["detector.paced=false", "detector.tof={anodes=1, dead_time_ns=2}"]
    config = load_config("sim-tof", [*settings, "detector.tof.dark_counts_per_s=0"])
    header, (frame,) = acquire(config, 1)
    cells = [f"{ions_a_packet:g}"]
    for decode in (config.method.decode_frame, config.method.decode_sum):
        result = decode(frame.intensities, header.axes)
        share = result.intensities.sum() / (ions_a_packet * 64 * PERIODS)
        cells.append(f"{100 * share:.0f} %" + (", saturated" if result.saturated_bins else ""))
    return cells


if __name__ == "__main__":
    rows = [row(ions) for ions in (0.5, 1, 2, 5, 10, 20, 50, 200)]
    print_table(["Ions in a packet", "Area as counted", "Area corrected"], rows)
