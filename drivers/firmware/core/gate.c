#include "gate.h"

#include "frame.h"
#include "start_input.h"

#define PROTOCOL_VERSION 1u
#define FIRMWARE_MAJOR 1u
#define FIRMWARE_MINOR 1u

/* Timer cycles in the shortest tick: 250 kHz at 168 MHz. */
#define MIN_DIVIDER 672u

/* Every version of the protocol begins a message with version, command and sequence number. */
#define HEADER_BYTES 4u
#define REPLY_BIT 0x80u

enum command { IDENTIFY = 1, LOAD = 2, ARM = 3, STOP = 4, STATUS = 5, START_INPUT = 6 };

enum result {
    DONE = 0,
    WRONG_VERSION = 1,
    UNKNOWN_COMMAND = 2,
    BAD_ARGUMENT = 3,
    ALREADY_PLAYING = 4,
    WRONG_PROGRAM = 5,
    NO_ROOM = 6,
};

static struct player player;
static struct frame_reader reader;
static struct start_input start_input;
static uint32_t heard_at_ms;
static uint32_t silence_limit_ms;

/* Kept until the next request, so that a repeated one is answered without being carried out. */
static struct {
    uint32_t request_crc;
    size_t size;
    uint8_t bytes[64];
} reply;

static void put(uint32_t value, size_t size)
{
    for (; size > 0 && reply.size < sizeof reply.bytes; size--, value >>= 8) {
        reply.bytes[reply.size++] = (uint8_t)value;
    }
}

static enum result identify(void)
{
    struct board_info info = board_info();
    put(FIRMWARE_MAJOR, 1);
    put(FIRMWARE_MINOR, 1);
    put(info.has_crystal, 1);
    put(info.timer_hz, 4);
    put(MIN_DIVIDER, 4);
    put(PROGRAM_MAX_BYTES, 4);
    for (const char *letter = info.name; *letter; letter++) {
        put((uint8_t)*letter, 1);
    }
    return DONE;
}

static enum result load(const uint8_t *arguments, size_t size)
{
    struct program *program = &player.program;
    if (size < 4) {
        return BAD_ARGUMENT;
    }
    if (player.state == STATE_PLAYING) {
        return ALREADY_PLAYING;
    }
    uint32_t offset = little_endian(arguments, 4);
    if (offset == 0) {
        program_clear(program);
    }
    if (offset != program->size) {
        return WRONG_PROGRAM;
    }
    if (!program_append(program, arguments + 4, size - 4)) {
        return NO_ROOM;
    }
    put(program->ticks, 4);
    put(program->crc, 4);
    return DONE;
}

static enum result arm(const uint8_t *arguments, size_t size)
{
    if (size != 11) {
        return BAD_ARGUMENT;
    }
    uint32_t crc = little_endian(arguments, 4);
    uint32_t divider = little_endian(arguments + 4, 4);
    uint32_t silence_ms = little_endian(arguments + 8, 2);
    uint8_t clock = arguments[10];
    bool too_fast = clock == CLOCK_INTERNAL && divider < MIN_DIVIDER;
    if (clock > CLOCK_INTERNAL || too_fast || silence_ms == 0) {
        return BAD_ARGUMENT;
    }
    if (player.state == STATE_PLAYING) {
        return ALREADY_PLAYING;
    }
    if (player.program.size == 0 || player.program.crc != crc) {
        return WRONG_PROGRAM;
    }
    silence_limit_ms = silence_ms;
    heard_at_ms = board_time_ms();
    player_start(&player, (enum clock_source)clock, divider);
    return DONE;
}

static enum result status(void)
{
    player_service(&player);
    put(player.state, 1);
    put((uint32_t)player.ticks_played, 4);
    put((uint32_t)(player.ticks_played >> 32), 4);
    return DONE;
}

static enum result stop(void)
{
    player_service(&player);
    player_halt(&player, STATE_STOPPED);
    return status();
}

static enum result carry_out(uint8_t command, const uint8_t *arguments, size_t size)
{
    switch (command) {
    case IDENTIFY:
        return identify();
    case LOAD:
        return load(arguments, size);
    case ARM:
        return arm(arguments, size);
    case STOP:
        return stop();
    case STATUS:
        return status();
    case START_INPUT:
        put(start_input.falls, 2);
        put(start_input.rises, 2);
        return DONE;
    default:
        return UNKNOWN_COMMAND;
    }
}

static void answer(const uint8_t *request, size_t size)
{
    uint8_t version = request[0];
    uint8_t command = request[1];
    uint32_t sequence = little_endian(request + 2, 2);
    uint32_t crc = little_endian(request + size, FRAME_CRC_BYTES);
    bool repeated =
        reply.size > 0 && sequence == little_endian(reply.bytes + 2, 2) && crc == reply.request_crc;
    if (!repeated) {
        reply.request_crc = crc;
        reply.size = 0;
        put(PROTOCOL_VERSION, 1);
        put(command | REPLY_BIT, 1);
        put(sequence, 2);
        put(WRONG_VERSION, 1);
        if (version == PROTOCOL_VERSION) {
            enum result result = carry_out(command, request + HEADER_BYTES, size - HEADER_BYTES);
            reply.bytes[HEADER_BYTES] = (uint8_t)result;
        }
    }
    /* Only a host that is watching the gate may keep it open. */
    if (version == PROTOCOL_VERSION && command == STATUS) {
        heard_at_ms = board_time_ms();
    }
    frame_send(reply.bytes, reply.size);
}

void gate_init(enum state reset_cause)
{
    player.state = reset_cause;
}

void gate_run(void)
{
    /* Bounded, so that a flood on the line cannot starve the ring. */
    uint8_t byte;
    for (size_t i = 0; i < FRAME_MAX_MESSAGE && board_receive(&byte); i++) {
        size_t size = frame_read(&reader, byte);
        /* A terminal that echoes sends replies back. */
        if (size >= HEADER_BYTES && !(reader.bytes[1] & REPLY_BIT)) {
            answer(reader.bytes, size);
        }
    }
    player_service(&player);
    start_input_sample(&start_input);
    if (player.state == STATE_PLAYING && board_time_ms() - heard_at_ms > silence_limit_ms) {
        player_halt(&player, STATE_HOST_SILENT);
    }
}
