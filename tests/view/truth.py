"""What the `stored_run` fixture holds."""

from dataclasses import dataclass

SEQUENCE, SCANS, BINS = "1110100", 700, 62_500
DELAY_SCANS = 20
MARKUP = "<img src=x onerror=\"document.title='ran'\"> $$\\x^$$ <b>様</b>"


@dataclass(frozen=True)
class Ion:
    scan: int
    bin: int
    scale: int

    @property
    def profile(self):
        """The counts of one packet in frame 1, by scans from the apex."""
        return {n - 3: self.scale * count for n, count in enumerate((1, 6, 15, 20, 15, 6, 1))}

    @property
    def counts(self):
        """In frame 1."""
        return sum(self.profile.values()) * SEQUENCE.count("1")

    @property
    def drift_ms(self):
        return self.scan * 0.1

    @property
    def mz(self):
        return 0.2 * (self.bin * 1.6e-3) ** 2


IONS = (Ion(scan=230, bin=30_000, scale=10), Ion(scan=410, bin=45_001, scale=2))
