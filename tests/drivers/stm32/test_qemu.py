"""The ARM image boots on QEMU's STM32F405, whose interrupts, SysTick and USART are not ours.

It has no clock tree, TIM1 or DMA. So the firmware falls back to its 16 MHz oscillator, and counts
time about ten times too fast.
"""

import re
import subprocess
import time

import pytest
from scipy.signal import max_len_seq

from acqd.hal import DeviceError, Program
from acqd_drivers import clock_watch
from acqd_drivers.stm32.gate import Stm32Gate, Stm32GateSettings

from .tools import arm_image, require


@pytest.fixture
def port():
    require("qemu-system-arm")
    command = ["qemu-system-arm", "-M", "netduinoplus2", "-nodefaults", "-display", "none"]
    command += ["-serial", "null", "-serial", "null", "-serial", "pty", "-kernel", arm_image()]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as qemu:
        try:
            yield next(found[0] for line in qemu.stdout if (found := re.search(r"/dev/\S+", line)))
        finally:
            qemu.kill()


def test_it_shakes_hands_takes_a_program_and_closes_in_silence(port, monkeypatch):
    monkeypatch.setattr(clock_watch, "PATIENCE_S", 1e3)
    with Stm32Gate(Stm32GateSettings(port=port, reply_timeout_s=60, silence_s=0.5)) as gate:
        assert gate.identity.model == "STM32 gate (NUCLEO-F429ZI)"
        assert gate.capabilities.min_internal_hz is None
        gate.load(Program.gating(max_len_seq(13)[0] > 0, 10e3))  # checked by its read-back
        gate.arm()

        def poll_ever_more_rarely():
            for pause_s in (0.2, 1, 5, 25):
                time.sleep(pause_s)
                gate.poll()

        with pytest.raises(DeviceError, match="fell silent"):
            poll_ever_more_rarely()
