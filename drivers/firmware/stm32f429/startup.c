/* From reset to the main loop, and from any fault back to reset. */
#include "chip.h"
#include "gate.h"

/* 100 ms at the nominal 32 kHz / 4, and 68 to 188 ms over the oscillator's tolerance. That is
 * less than the 262 ms in which TIM1's count can go round. */
#define WATCHDOG_COUNTS 800u

extern uint32_t stack_top[], bss_start[], bss_end[];

static enum state take_reset_cause(void)
{
    uint32_t flags = RCC_CSR;
    RCC_CSR = flags | RCC_CSR_RMVF;
    if (flags & RCC_CSR_IWDGRSTF) {
        return STATE_RESET_BY_WATCHDOG;
    }
    return (flags & RCC_CSR_SFTRSTF) ? STATE_RESET_BY_FAULT : STATE_RESET;
}

static void start_watchdog(void)
{
    IWDG_KR = IWDG_KR_START;
    IWDG_KR = IWDG_KR_UNLOCK;
    IWDG_RLR = WATCHDOG_COUNTS - 1;
}

void reset_handler(void)
{
    lines_init();
    for (uint32_t *word = bss_start; word < bss_end; word++) {
        *word = 0;
    }
    __asm__ volatile("" ::: "memory");
    gate_init(take_reset_cause());
    uart_init(clock_init());
    start_watchdog();
    for (;;) {
        gate_run();
        /* Asleep, the processor leaves the buses to the DMA. SysTick wakes it each millisecond. */
        __asm__ volatile("wfi");
        IWDG_KR = IWDG_KR_RELOAD;
    }
}

__attribute__((used, noreturn)) static void close_and_reset(void)
{
    board_close();
    __asm__ volatile("dsb" ::: "memory");
    SCB_AIRCR = SCB_AIRCR_SYSTEM_RESET;
    for (;;) {
    }
}

/* The stack may be what failed. */
__attribute__((naked)) static void fault_handler(void)
{
    __asm__ volatile("ldr r0, =stack_top\n"
                     "mov sp, r0\n"
                     "b close_and_reset");
}

/* The other faults are left disabled, so they arrive as a hard fault. So does an empty vector. */
__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*reset)(void);
    void (*nmi)(void);
    void (*hard_fault)(void);
    void (*unused[11])(void);
    void (*systick)(void);
    void (*irq[91])(void);
} vectors = {
    .stack = stack_top,
    .reset = reset_handler,
    .nmi = fault_handler,
    .hard_fault = fault_handler,
    .systick = systick_handler,
    .irq = {[USART3_IRQ] = usart3_handler},
};
