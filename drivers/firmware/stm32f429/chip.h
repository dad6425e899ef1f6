/* What the files of this port share. */
#ifndef CHIP_H
#define CHIP_H

#include "board.h"
#include "registers.h"

/* Returns the frequency of APB1, the USART's bus. */
uint32_t clock_init(void);
void lines_init(void);
void uart_init(uint32_t bus_hz);

void reset_handler(void);
void systick_handler(void);
void usart3_handler(void);

/* Whether the bits came to `value` in time. A try takes at least four cycles. */
static inline bool wait_for(volatile uint32_t *reg, uint32_t mask, uint32_t value, uint32_t tries)
{
    while ((*reg & mask) != value) {
        if (tries-- == 0) {
            return false;
        }
    }
    return true;
}

static inline void enable_clocks(volatile uint32_t *reg, uint32_t peripherals)
{
    *reg |= peripherals;
    (void)*reg; /* A peripheral ignores accesses in the cycles just after its clock starts. */
}

/* For a pin of port D or E, fresh from reset, when all of its fields are zero. */
static inline void connect_pin(uint32_t port, uint32_t pin, uint32_t function, uint32_t pull)
{
    GPIO_PUPDR(port) |= pull << 2 * pin;
    GPIO_AFR(port, pin) |= function << 4 * (pin % 8);
    GPIO_MODER(port) |= GPIO_MODER_ALTERNATE << 2 * pin;
}

#endif
