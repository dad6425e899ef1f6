"""The STM32F429 gate, over its serial port. docs/stm32.md describes the protocol."""
