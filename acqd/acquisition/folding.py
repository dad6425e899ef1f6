"""Sums a stream's periods into the rows of a frame."""

from dataclasses import dataclass, field

from acqd.acquisition.periods import TickStream
from acqd.acquisition.source import OnEvent
from acqd.frame import Flag, RunningSum
from acqd.hal import Block
from acqd.methods import Step

_CHUNK_TICKS = 4096


@dataclass
class StepSum:
    """The part of a frame that one step of the method fills."""

    first_tick: int = 0
    ticks: int = 0
    periods: int = 0
    flags: Flag = Flag.NONE
    rows: RunningSum = field(default_factory=RunningSum)


class PeriodAccumulator:
    """Sums periods. Those that lost sync are summed separately, so they spoil no good ones."""

    def __init__(self, step: Step, stream: TickStream, on_event: OnEvent) -> None:
        self.step = step
        self._stream = stream
        self._on_event = on_event
        self._sum = StepSum()
        self._to_discard = step.discard_ticks
        self._to_settle = 0
        self._in_step = True

    def next_sum(self) -> StepSum:
        while self._to_discard > 0:
            block, _ = self._take(self._to_discard)
            self._to_discard -= len(block)
        while not self._is_full():
            block, in_step = self._take(self.step.record_ticks - self._sum.ticks)
            was_in_step = Flag.LOST_SYNC not in self._sum.flags
            cut_short = self.unfinished() if in_step != was_in_step else None
            self._add(block, in_step)
            if cut_short:
                return cut_short
        step_sum, self._sum = self._sum, StepSum()
        return step_sum

    def unfinished(self) -> StepSum | None:
        """Take the whole periods summed so far, if there are any."""
        step_sum, self._sum = self._sum, StepSum()
        step_sum.flags |= Flag.PARTIAL
        return step_sum if step_sum.ticks else None

    def _is_full(self) -> bool:
        # Periods count too, because one that slipped is short of ticks.
        step_sum, step = self._sum, self.step
        return max(step_sum.ticks, step_sum.periods * step.rows) >= step.record_ticks

    def _take(self, wanted_ticks: int) -> tuple[Block, bool]:
        rows = self.step.rows
        if self.step.program.clock == "internal":
            return self._stream.take(min(wanted_ticks, rows * max(1, _CHUNK_TICKS // rows))), True
        period = self._stream.take_period(rows)
        # Ions gated before a slip are still in the tube after it, so priming starts over.
        in_step = period.slip is None and self._to_settle <= 0
        self._to_settle = self.step.discard_ticks if period.slip else self._to_settle - rows
        if period.slip and self._in_step:
            self._on_event("lost_sync", period.slip)
        elif in_step and not self._in_step:
            self._on_event("sync_regained", "gate and detector are in step again")
        self._in_step = in_step
        return period.block, in_step

    def _add(self, block: Block, in_step: bool) -> None:
        step_sum, on_periods = self._sum, self.step.program.clock == "detector"
        if not step_sum.ticks:
            step_sum.first_tick = self._stream.position - len(block)
        step_sum.rows.add(block.fold(self.step.rows, self._stream.spec.bins))
        step_sum.ticks += len(block)
        step_sum.periods += on_periods
        step_sum.flags |= block.flags | (Flag.NONE if in_step else Flag.LOST_SYNC)
