/* One period of output, packed. Every byte is a valid code, and gives at least one tick:
 *
 *   00LLLLLL  one tick with the six lines at L
 *   01NNNNNN  N + 1 ticks with no change
 *   1GGGGGGG  seven ticks of the gate line, lowest bit first, with the other lines unchanged
 *
 * A period begins with every line low.
 */
#ifndef PROGRAM_H
#define PROGRAM_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define PROGRAM_MAX_BYTES (176u * 1024u)

struct program {
    uint32_t size;
    uint32_t ticks;
    uint32_t crc; /* Read back from `codes`, so it vouches for the memory too. */
    uint8_t codes[PROGRAM_MAX_BYTES];
};

/* Where the next tick comes from. All zero at the start of a period. */
struct cursor {
    uint32_t code;
    uint8_t tick;
    uint8_t lines;
};

void program_clear(struct program *program);

/* False, with nothing changed, if the codes do not fit. */
bool program_append(struct program *program, const uint8_t *codes, size_t size);

/* The lines of the next tick, period after period. The program must not be empty. */
uint8_t program_next(const struct program *program, struct cursor *cursor);

#endif
