"""The ARM image, run by Unicorn against modelled peripherals. Time passes only when told to."""

import random
import struct

import numpy as np
import pytest

from tests.tools import unavailable

from .peripherals import BY_SOFTWARE, POWER_ON, SRAM, SRAM_BYTES, USART3_IRQ, Peripherals
from .tools import arm_image

try:
    import unicorn
    from unicorn import arm_const as arm
except ImportError:
    unicorn = None

FLASH, FLASH_BYTES = 0x0800_0000, 2 * 1024 * 1024
RESET, NMI, HARD_FAULT, SYSTICK, USART3 = 1, 2, 3, 15, 16 + USART3_IRQ
EDGES_PER_MS = 250

_RETURN = FLASH + FLASH_BYTES - 4
_EXCEPTION_FRAME_BYTES = 32
_MOST_INSTRUCTIONS = 20_000_000


class EmulatedBoard:
    """Interrupts are taken while the main loop sleeps, through the image's own vector table."""

    def __init__(self, has_crystal=True):
        if unicorn is None:
            unavailable("the Python package unicorn must be installed")
        self._image, self._has_crystal = arm_image().read_bytes(), has_crystal
        self.before_access = lambda: None
        """Called whenever the processor is about to touch a register."""
        self._cpu = cpu = unicorn.Uc(
            unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB | unicorn.UC_MODE_MCLASS
        )
        cpu.ctl_set_cpu_model(arm.UC_CPU_ARM_CORTEX_M4)
        cpu.mem_map(FLASH, FLASH_BYTES, unicorn.UC_PROT_READ | unicorn.UC_PROT_EXEC)
        cpu.mem_write(FLASH, self._image)
        cpu.mem_map(SRAM, SRAM_BYTES, unicorn.UC_PROT_READ | unicorn.UC_PROT_WRITE)
        cpu.mem_write(SRAM, random.Random(0).randbytes(SRAM_BYTES))
        for base, size in ((0x4000_0000, 0x8_0000), (0xE000_E000, 0x1000)):
            cpu.mmio_map(base, size, self._read, base, self._write, base)
        self.reset()

    def reset(self, flags=POWER_ON):
        self.chip = Peripherals(self._cpu.mem_read, self._has_crystal, flags)
        self._cpu.reg_write(arm.UC_ARM_REG_SP, self._vector(0))
        self._run(self._vector(RESET))

    def fault(self, exception):
        """Take it with a ruined stack. Returns the lines at the moment that it asks for a reset."""
        self._cpu.reg_write(arm.UC_ARM_REG_SP, SRAM - 64)
        self._run(self._vector(exception))
        assert self.chip.wants_reset
        lines = self.edge()
        self.reset(BY_SOFTWARE)
        return lines

    def wait(self, ms):
        assert self.chip.systick_hz == 1000
        for _ in range(ms):
            self._interrupt(SYSTICK)
            self._wake()

    def edge(self):
        """One pulse on the clock pin, or one period of TIM2. Returns the lines after it."""
        self.chip.clock_pin_changes(rising=True)
        self.chip.clock_pin_changes(rising=False)
        self.chip.tim2_updates()
        return self.chip.lines

    def edges(self, count):
        """At the highest rate, with the main loop running."""
        lines = []
        for start in range(0, count, EDGES_PER_MS):
            lines += [self.edge() for _ in range(min(EDGES_PER_MS, count - start))]
            self.wait(1)
        return np.array(lines, np.uint8)

    def exchange(self, data, baud):
        """What the board sends in answer."""
        assert self.chip.baud == pytest.approx(baud, rel=0.015)
        self.chip.received.extend(data)
        while self.chip.take_usart_interrupt():
            self._interrupt(USART3)
            self.wait(2)
        answer, self.chip.sent = bytes(self.chip.sent), bytearray()
        return answer

    def _vector(self, number):
        return struct.unpack_from("<I", self._image, 4 * number)[0]

    def _run(self, address):
        """Until the processor sleeps, returns from an interrupt or asks for a reset."""
        assert address & 1, "not the address of Thumb code"
        self._cpu.emu_start(address, _RETURN, count=_MOST_INSTRUCTIONS)
        at = self._cpu.reg_read(arm.UC_ARM_REG_PC)
        is_asleep = self._cpu.mem_read(at - 2, 2) == b"\x30\xbf"
        assert is_asleep or at == _RETURN or self.chip.wants_reset, f"stuck at {at:#x}"

    def _wake(self):
        self._run(self._cpu.reg_read(arm.UC_ARM_REG_PC) | 1)

    def _interrupt(self, number):
        cpu, interrupted = self._cpu, self._cpu.context_save()
        cpu.reg_write(arm.UC_ARM_REG_SP, cpu.reg_read(arm.UC_ARM_REG_SP) - _EXCEPTION_FRAME_BYTES)
        cpu.reg_write(arm.UC_ARM_REG_LR, _RETURN | 1)
        self._run(self._vector(number))
        cpu.context_restore(interrupted)

    def _read(self, cpu, offset, size, base):
        assert size == 4
        self.before_access()
        return self.chip.read(base + offset)

    def _write(self, cpu, offset, size, value, base):
        assert size == 4
        self.before_access()
        self.chip.write(base + offset, value)
        if self.chip.wants_reset:
            cpu.emu_stop()


class Cable:
    """Stands in for `serial.Serial`, so that the board runs only while the driver talks to it."""

    def __init__(self, board, port, baud, **options):
        self._board, self.port, self._baud = board, port, baud
        self._unread = b""

    @property
    def in_waiting(self):
        return len(self._unread)

    def write(self, data):
        self._unread += self._board.exchange(data, self._baud)

    def read(self, size):
        data, self._unread = self._unread[:size], self._unread[size:]
        return data

    def close(self):
        self._board = None
