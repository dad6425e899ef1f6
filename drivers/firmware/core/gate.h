/* The gate as the host sees it: the commands that docs/stm32.md describes. */
#ifndef GATE_H
#define GATE_H

#include "player.h"

/* Call once, with the gate closed and static memory zeroed. */
void gate_init(enum state reset_cause);

/* Does all that is due, without waiting. Call it at least once a millisecond. */
void gate_run(void);

#endif
