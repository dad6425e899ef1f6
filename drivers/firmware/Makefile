# `make` builds the image for the NUCLEO-F429ZI; `make host` builds the same core for the tests.

BUILD ?= build
CROSS ?= arm-none-eabi-

CORE := $(wildcard core/*.c)
HEADERS := $(wildcard core/*.h stm32f429/*.h)
STRICT := -std=c11 -g -Icore -Wall -Wextra -Wpedantic -Wconversion -Wshadow -Wundef \
	-Wstrict-prototypes -Wmissing-prototypes -Wvla -Werror
# No C library: nothing may turn a loop into a call of memset.
ARM := -mcpu=cortex-m4 -mthumb -mfloat-abi=soft -O2 -Wstack-usage=256 -ffreestanding -nostdlib \
	-fno-tree-loop-distribute-patterns -Wl,--fatal-warnings
HOST := -O1 -fsanitize=address,undefined -fno-sanitize-recover=all

.PHONY: image host flash clean
.DELETE_ON_ERROR:

image: $(BUILD)/acqd-gate.bin

host: $(BUILD)/acqd-gate-host

flash: $(BUILD)/acqd-gate.bin
	st-flash --connect-under-reset --reset write $< 0x08000000

clean:
	rm -rf $(BUILD)

$(BUILD)/acqd-gate.elf: $(CORE) $(wildcard stm32f429/*.c) stm32f429/memory.ld $(HEADERS) Makefile
	@command -v $(CROSS)gcc >/dev/null || \
		{ echo "$(CROSS)gcc is not installed; on Debian: apt install gcc-arm-none-eabi" >&2; exit 1; }
	@mkdir -p $(@D)
	$(CROSS)gcc $(STRICT) $(ARM) -T $(filter %.ld,$^) $(filter %.c,$^) -o $@
	$(CROSS)size $@

$(BUILD)/acqd-gate.bin: $(BUILD)/acqd-gate.elf
	$(CROSS)objcopy -O binary $< $@

$(BUILD)/acqd-gate-host: $(CORE) host/main.c $(HEADERS) Makefile
	@mkdir -p $(@D)
	$(CC) $(STRICT) $(HOST) $(filter %.c,$^) -o $@
