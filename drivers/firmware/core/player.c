#include "player.h"

/* With less than this in hand, the board might overtake the refill unseen. */
#define RESERVE_TICKS (RING_TICKS / 8)

static void top_up(struct player *player)
{
    while (player->ticks_written < player->ticks_played + RING_TICKS) {
        uint8_t lines = program_next(&player->program, &player->cursor);
        player->ring[player->ticks_written++ % RING_TICKS] = lines;
    }
}

void player_start(struct player *player, enum clock_source clock, uint32_t divider)
{
    player->state = STATE_PLAYING;
    player->ticks_played = player->ticks_written = 0;
    player->cursor = (struct cursor){0};
    top_up(player);
    board_play(player->ring, clock, divider);
}

void player_service(struct player *player)
{
    if (player->state != STATE_PLAYING) {
        return;
    }
    /* The board's watchdog bites before its 16-bit count can go all the way round. */
    struct board_progress progress = board_progress();
    player->ticks_played += (uint16_t)(progress.edges - player->ticks_played);
    if (progress.failed) {
        player_halt(player, STATE_TRANSFER_ERROR);
    } else if (progress.next_slot != player->ticks_played % RING_TICKS) {
        player_halt(player, STATE_MISSED_EDGE);
    } else if (player->ticks_played + RESERVE_TICKS > player->ticks_written) {
        player_halt(player, STATE_UNDERRUN);
    } else {
        top_up(player);
    }
}

void player_halt(struct player *player, enum state reason)
{
    board_close();
    program_clear(&player->program);
    if (player->state == STATE_PLAYING) {
        player->state = reason;
    }
}
