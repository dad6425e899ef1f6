/* What the portable core needs from a board. The core calls these from the main loop only. */
#ifndef BOARD_H
#define BOARD_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* 32 ms of output at the highest rate. A power of two, so that counters may wrap. */
#define RING_TICKS 8192u

enum clock_source { CLOCK_RISING, CLOCK_FALLING, CLOCK_INTERNAL };

struct board_info {
    const char *name;
    uint32_t timer_hz;
    bool has_crystal;
};

struct board_progress {
    uint16_t edges;     /* Clock edges since board_play, modulo 2^16. */
    uint16_t next_slot; /* Of the ring. Counted apart from the edges, so each checks the other. */
    bool failed;
};

struct board_info board_info(void);
uint32_t board_time_ms(void);

/* Neither blocks. A byte that finds no room is dropped, which the frame's CRC exposes. */
bool board_receive(uint8_t *byte);
void board_send(uint8_t byte);

/* From now on, edge k puts out ring[k % RING_TICKS]. The internal clock is timer_hz / divider. */
void board_play(const volatile uint8_t *ring, enum clock_source clock, uint32_t divider);
struct board_progress board_progress(void);

/* The external start input, which is high while nothing pulls it down. */
bool board_start_is_low(void);

/* Stops playing and takes every line low. Safe in any state. */
void board_close(void);

#endif
