/* Counts the edges on the external start input, so that the host misses none between requests. */
#ifndef START_INPUT_H
#define START_INPUT_H

#include <stdbool.h>
#include <stdint.h>

struct start_input {
    bool is_low;           /* The level that was last accepted. */
    uint32_t agreed_at_ms; /* When the pin last had that level. */
    uint16_t falls, rises; /* Since reset, modulo 2^16. */
};

/* Call it every millisecond. */
void start_input_sample(struct start_input *input);

#endif
