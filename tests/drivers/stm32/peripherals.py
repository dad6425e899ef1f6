"""The STM32F429's clock tree, pins, timers, DMA and USART, as ST's manual RM0090 describes them.

It shares no definition with the firmware. What the manual forbids, or what is not modelled, fails
an assertion. It has no notion of how long anything takes.
"""

from collections import deque

MHZ = 1_000_000
SRAM, SRAM_BYTES = 0x2000_0000, 192 * 1024
POWER_ON, BY_SOFTWARE, BY_WATCHDOG = 0x0E00_0000, 0x1400_0000, 0x2400_0000

_GPIO = {"MODER": 0x00, "OSPEEDR": 0x08, "PUPDR": 0x0C, "IDR": 0x10, "ODR": 0x14}
_GPIO |= {"AFRL": 0x20, "AFRH": 0x24}
_TIMER = {"CR1": 0x00, "CR2": 0x04, "SMCR": 0x08, "DIER": 0x0C, "SR": 0x10, "CNT": 0x24}
_RCC = {"CR": 0x00, "PLLCFGR": 0x04, "CFGR": 0x08, "CSR": 0x74, "DCKCFGR": 0x8C}
_RCC_BUSES = {"APB1RSTR": 0x20, "APB2RSTR": 0x24, "AHB1ENR": 0x30, "APB1ENR": 0x40, "APB2ENR": 0x44}
_STREAM_0 = {"S0CR": 0x10, "S0NDTR": 0x14, "S0PAR": 0x18, "S0M0AR": 0x1C}
_BLOCKS = {
    "RCC": (0x4002_3800, _RCC | _RCC_BUSES),
    "FLASH": (0x4002_3C00, {"ACR": 0x00}),
    "IWDG": (0x4000_3000, {"KR": 0x00, "RLR": 0x08}),
    "GPIOD": (0x4002_0C00, _GPIO),
    "GPIOE": (0x4002_1000, _GPIO),
    "TIM1": (0x4001_0000, _TIMER | {"ARR": 0x2C}),
    "TIM2": (0x4000_0000, _TIMER | {"ARR": 0x2C}),
    "DMA2": (0x4002_6400, {"LISR": 0x00, "LIFCR": 0x08} | _STREAM_0),
    "USART3": (0x4000_4800, {"SR": 0x00, "DR": 0x04, "BRR": 0x08, "CR1": 0x0C}),
    "SYST": (0xE000_E010, {"CSR": 0x00, "RVR": 0x04, "CVR": 0x08}),
    "NVIC": (0xE000_E100, {"ISER1": 0x004, "ISPR1": 0x104}),
    "SCB": (0xE000_ED00, {"AIRCR": 0x0C}),
}
NAMES = {
    base + offset: f"{block}_{register}"
    for block, (base, registers) in _BLOCKS.items()
    for register, offset in registers.items()
}
_AFTER_RESET = dict.fromkeys(NAMES.values(), 0) | {
    "RCC_CR": 0x83,
    "RCC_PLLCFGR": 0x2400_3010,
    "RCC_AHB1ENR": 0x0010_0000,
    "IWDG_RLR": 0xFFF,
}
_CLOCK_GATES = {
    "GPIOD": ("RCC_AHB1ENR", 3),
    "GPIOE": ("RCC_AHB1ENR", 4),
    "DMA2": ("RCC_AHB1ENR", 22),
    "TIM2": ("RCC_APB1ENR", 0),
    "USART3": ("RCC_APB1ENR", 18),
    "TIM1": ("RCC_APB2ENR", 0),
}
USART3_IRQ = 39


def bits(value, lowest, count=1):
    return value >> lowest & (1 << count) - 1


class Peripherals:
    def __init__(self, read_memory, has_crystal, reset_flags):
        self._read_memory, self._has_crystal = read_memory, has_crystal
        self.registers = _AFTER_RESET | {"RCC_CSR": reset_flags}
        self.writes = []
        """The names of the registers written to, in order."""
        self.received, self.sent = deque(), bytearray()
        self.watchdog_counts = None
        """What it was last reloaded with. None until it is started."""
        self.watchdog_reloads = 0
        self.wants_reset = self.start_pin_is_low = False
        self._watchdog_key = self._transfers = 0

    def field(self, name, lowest, count=1):
        return bits(self.registers[name], lowest, count)

    def read(self, address):
        name = self._clocked(address)
        if name == "GPIOE_IDR":
            assert self.field("GPIOE_MODER", 28, 2) == 0, "PE14 is not an input"
            assert self.field("GPIOE_PUPDR", 28, 2) == 1, "PE14 floats"
            return (not self.start_pin_is_low) << 14
        if name == "USART3_SR":
            return 1 << 7 | bool(self.received) << 5
        return self.received.popleft() if name == "USART3_DR" else self.registers[name]

    def write(self, address, value):
        name = self._clocked(address)
        self.writes.append(name)
        if name in ("DMA2_S0NDTR", "DMA2_S0PAR", "DMA2_S0M0AR"):
            assert not self.field("DMA2_S0CR", 0), f"{name} is protected while the stream runs"
        effect = getattr(self, f"_write_{name.lower()}", None)
        self.registers[name] = effect(value) if effect else value

    def _clocked(self, address):
        assert address in NAMES, f"there is no model of the register at {address:#x}"
        name = NAMES[address]
        gate = _CLOCK_GATES.get(name.partition("_")[0])
        assert gate is None or self.field(*gate), f"{name} is used while its clock is off"
        return name

    # The clock tree.

    def _write_rcc_cr(self, value):
        # The board has no crystal of its own: the ST-LINK drives the pin, which needs the bypass.
        has_hse = self._has_crystal and bits(value, 16) and bits(value, 18)
        has_pll = bits(value, 24) and (has_hse or not self.field("RCC_PLLCFGR", 22))
        return value & ~(1 << 17 | 1 << 25) | has_hse << 17 | has_pll << 25

    def _write_rcc_pllcfgr(self, value):
        assert not self.field("RCC_CR", 24), "the PLL is configured while it runs"
        return value

    def _write_rcc_cfgr(self, value):
        assert bits(value, 0, 2) in (0, 2)
        assert bits(value, 4, 4) == 0
        self.registers["RCC_CFGR"] = value = value & ~0b1100 | bits(value, 0, 2) << 2
        assert self.core_hz <= 168 * MHZ, "that needs the regulator's over-drive"
        assert self.core_hz <= 30 * MHZ * (1 + self.field("FLASH_ACR", 0, 4)), "too few wait states"
        assert self.bus_hz(1) <= 42 * MHZ
        assert self.bus_hz(2) <= 84 * MHZ
        return value

    def _write_rcc_csr(self, value):
        return 0 if bits(value, 24) else self.registers["RCC_CSR"]

    def _write_rcc_apb1rstr(self, value):
        return self._reset_timer("TIM2", value)

    def _write_rcc_apb2rstr(self, value):
        return self._reset_timer("TIM1", value)

    def _reset_timer(self, timer, value):
        assert value in (0, 1), "some other peripheral is reset"
        if value:
            self.registers |= {name: 0 for name in self.registers if name.startswith(timer)}
        return value

    @property
    def core_hz(self):
        if self.field("RCC_CFGR", 2, 2) == 0:
            return 16 * MHZ
        assert self.field("RCC_CR", 25), "the PLL is not locked"
        pll = self.registers["RCC_PLLCFGR"]
        input_hz = (8 if bits(pll, 22) else 16) * MHZ / bits(pll, 0, 6)
        oscillator_hz = input_hz * bits(pll, 6, 9)
        assert 1 * MHZ <= input_hz <= 2 * MHZ
        assert 192 * MHZ <= oscillator_hz <= 432 * MHZ
        assert oscillator_hz / bits(pll, 24, 4) <= 48 * MHZ
        return oscillator_hz / (2 + 2 * bits(pll, 16, 2))

    def bus_hz(self, apb):
        prescaler = self.field("RCC_CFGR", {1: 10, 2: 13}[apb], 3)
        return self.core_hz / 2 ** max(prescaler - 3, 0)

    def timer_hz(self, apb):
        return min(self.core_hz, self.bus_hz(apb) * (4 if self.field("RCC_DCKCFGR", 24) else 2))

    # Pins.

    def function_of(self, port, pin):
        """The number of the pin's alternate function, if that is its mode."""
        if self.field(f"{port}_MODER", 2 * pin, 2) == 2:
            return self.field(f"{port}_AFR{'LH'[pin // 8]}", 4 * (pin % 8), 4)
        return None

    @property
    def driven_pins(self):
        """Of port E, as a mask."""
        return sum(1 << pin for pin in range(16) if self.field("GPIOE_MODER", 2 * pin, 2) == 1)

    @property
    def lines(self):
        """PE8 to PE13. A resistor pulls a pin low while nothing drives it."""
        return bits(self.registers["GPIOE_ODR"] & self.driven_pins, 8, 6)

    # From a clock edge to the pins.

    def clock_pin_changes(self, rising):
        """PE7's function 1 is TIM1's external trigger."""
        smcr = self.registers["TIM1_SMCR"]
        is_selected = self.function_of("GPIOE", 7) == 1 and bits(smcr, 4, 3) == 0b111
        if is_selected and rising != bits(smcr, 15):
            assert bits(smcr, 12, 3) == 0, "the trigger is divided, or also clocks in mode 2"
            self._trigger_tim1()

    @property
    def tim2_update_hz(self):
        """None while it is stopped."""
        is_running = self.field("TIM2_CR1", 0) and self.registers["TIM2_ARR"]
        return self.timer_hz(1) / (self.registers["TIM2_ARR"] + 1) if is_running else None

    def tim2_updates(self):
        """TIM2's trigger output is TIM1's internal trigger 1."""
        is_routed = self.field("TIM2_CR2", 4, 3) == 0b010 and self.field("TIM1_SMCR", 4, 3) == 1
        if self.tim2_update_hz and is_routed:
            self._trigger_tim1()

    def _trigger_tim1(self):
        registers = self.registers
        if self.field("TIM1_SMCR", 0, 3) == 0b111 and self.field("TIM1_CR1", 0):
            registers["TIM1_CNT"] = (registers["TIM1_CNT"] + 1) % (registers["TIM1_ARR"] + 1)
            # TIM1_TRIG is channel 6 of DMA2's stream 0.
            is_mapped = self.field("DMA2_S0CR", 25, 3) == 6
            if self.field("TIM1_DIER", 14) and is_mapped and self.field("DMA2_S0CR", 0):
                self._transfer()

    def _write_dma2_lifcr(self, value):
        self.registers["DMA2_LISR"] &= ~value
        return 0

    def _write_dma2_s0cr(self, value):
        if bits(value, 0) and not self.field("DMA2_S0CR", 0):
            registers = self.registers
            self._transfers = registers["DMA2_S0NDTR"]
            assert not registers["DMA2_LISR"], "a stream's flags must be cleared before it starts"
            assert 0 < self._transfers < 2**16
            assert bits(value, 6, 9) == 0b00_00_1_0_1_01, "not circular bytes, memory to peripheral"
            assert 0 <= registers["DMA2_S0M0AR"] - SRAM <= SRAM_BYTES - self._transfers
        return value

    def _transfer(self):
        registers = self.registers
        slot = self._transfers - registers["DMA2_S0NDTR"]
        (byte,) = self._read_memory(registers["DMA2_S0M0AR"] + slot, 1)
        word, lane = divmod(registers["DMA2_S0PAR"], 4)
        name = self._clocked(4 * word)
        registers[name] = registers[name] & ~(0xFF << 8 * lane) | byte << 8 * lane
        registers["DMA2_S0NDTR"] -= 1
        if not registers["DMA2_S0NDTR"]:
            registers["DMA2_S0NDTR"] = self._transfers
            registers["DMA2_LISR"] |= 0b11_0000

    def fail_transfer(self):
        self.registers["DMA2_LISR"] |= 1 << 3
        self.registers["DMA2_S0CR"] &= ~1

    # The serial port, the watchdog and the processor's own registers.

    @property
    def baud(self):
        """None unless it is on the ST-LINK's pins, with eight data bits and no parity."""
        is_wired = self.function_of("GPIOD", 8) == self.function_of("GPIOD", 9) == 7
        is_set_up = self.registers["USART3_CR1"] & 0xB40C == 0x200C
        return self.bus_hz(1) / self.registers["USART3_BRR"] if is_wired and is_set_up else None

    def _write_usart3_dr(self, value):
        self.sent.append(value)
        return 0

    def take_usart_interrupt(self):
        is_pending = self.field("NVIC_ISPR1", USART3_IRQ - 32)
        self.registers["NVIC_ISPR1"] = 0
        is_asked = self.field("USART3_CR1", 7) or (self.field("USART3_CR1", 5) and self.received)
        return self.field("NVIC_ISER1", USART3_IRQ - 32) and (is_pending or is_asked)

    def _write_iwdg_kr(self, key):
        self._watchdog_key = key
        if key == 0xCCCC:
            self.watchdog_counts = 0x1000
        elif key == 0xAAAA and self.watchdog_counts:
            self.watchdog_counts = self.registers["IWDG_RLR"] + 1
            self.watchdog_reloads += 1
        return 0

    def _write_iwdg_rlr(self, value):
        return value & 0xFFF if self._watchdog_key == 0x5555 else self.registers["IWDG_RLR"]

    @property
    def systick_hz(self):
        assert self.registers["SYST_CSR"] == 0b111, "SysTick must interrupt, on the core's clock"
        return self.core_hz / (self.registers["SYST_RVR"] + 1)

    def _write_scb_aircr(self, value):
        self.wants_reset = bits(value, 16, 16) == 0x05FA and bits(value, 2)
        return 0
