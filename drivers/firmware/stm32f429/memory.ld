/* The 64 KB of core-coupled RAM is left out, because the DMA cannot reach it. */
MEMORY
{
    FLASH (rx) : ORIGIN = 0x08000000, LENGTH = 512K
    RAM (rw)   : ORIGIN = 0x20000000, LENGTH = 192K
}

ENTRY(reset_handler)

SECTIONS
{
    .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) } > FLASH

    /* Lowest in RAM, so that an overflow faults instead of changing the program. */
    .stack (NOLOAD) : { . += 2K; stack_top = .; } > RAM

    .bss (NOLOAD) : { bss_start = .; *(.bss*) *(COMMON) . = ALIGN(4); bss_end = .; } > RAM

    .data : { *(.data*) } > RAM
}

ASSERT(SIZEOF(.data) == 0, "start-up only zeroes memory: set other initial values in code")
