#include "program.h"

#include "frame.h"

#define CODE_GATE_BITS 0x80u
#define CODE_HOLD 0x40u
#define GATE_LINE 0x01u

static uint32_t ticks_in(uint8_t code)
{
    if (code & CODE_GATE_BITS) {
        return 7;
    }
    return (code & CODE_HOLD) ? code - CODE_HOLD + 1 : 1;
}

void program_clear(struct program *program)
{
    program->size = program->ticks = program->crc = 0;
}

bool program_append(struct program *program, const uint8_t *codes, size_t size)
{
    if (size > PROGRAM_MAX_BYTES - program->size) {
        return false;
    }
    uint8_t *stored = program->codes + program->size;
    for (size_t i = 0; i < size; i++) {
        stored[i] = codes[i];
        program->ticks += ticks_in(codes[i]);
    }
    program->crc = crc32(program->crc, stored, size);
    program->size += (uint32_t)size;
    return true;
}

uint8_t program_next(const struct program *program, struct cursor *cursor)
{
    uint8_t code = program->codes[cursor->code];
    uint8_t lines = cursor->lines;
    if (code & CODE_GATE_BITS) {
        lines = (uint8_t)((lines & ~GATE_LINE) | ((uint32_t)code >> cursor->tick & GATE_LINE));
    } else if (!(code & CODE_HOLD)) {
        lines = code;
    }
    cursor->lines = lines;
    if (++cursor->tick == ticks_in(code)) {
        cursor->tick = 0;
        if (++cursor->code == program->size) {
            *cursor = (struct cursor){0};
        }
    }
    return lines;
}
