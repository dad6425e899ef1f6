/* Unpacks the program into a ring that the board puts out, endlessly, one slot per clock edge. */
#ifndef PLAYER_H
#define PLAYER_H

#include "board.h"
#include "program.h"

/* Playing, or why not. These numbers are part of the protocol. */
enum state {
    STATE_PLAYING = 0,
    STATE_STOPPED = 1,
    STATE_HOST_SILENT = 2,
    STATE_UNDERRUN = 3,
    STATE_MISSED_EDGE = 4,
    STATE_TRANSFER_ERROR = 5,
    STATE_RESET = 6,
    STATE_RESET_BY_WATCHDOG = 7,
    STATE_RESET_BY_FAULT = 8,
};

struct player {
    enum state state;
    uint64_t ticks_played;
    uint64_t ticks_written;
    struct cursor cursor;
    volatile uint8_t ring[RING_TICKS];
    struct program program;
};

void player_start(struct player *player, enum clock_source clock, uint32_t divider);

/* Checks the board's progress and tops up the ring. Call it every few milliseconds. */
void player_service(struct player *player);

/* Closes the gate and forgets the program. The first reason stands until the next start. */
void player_halt(struct player *player, enum state reason);

#endif
