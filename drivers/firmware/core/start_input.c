#include "start_input.h"

#include "board.h"

/* A level must last this long, which neither a bouncing relay nor pickup from the gate does. */
#define DEBOUNCE_MS 5u

void start_input_sample(struct start_input *input)
{
    uint32_t now_ms = board_time_ms();
    if (board_start_is_low() == input->is_low) {
        input->agreed_at_ms = now_ms;
    } else if (now_ms - input->agreed_at_ms >= DEBOUNCE_MS) {
        input->is_low = !input->is_low;
        input->agreed_at_ms = now_ms;
        if (input->is_low) {
            input->falls++;
        } else {
            input->rises++;
        }
    }
}
