/* Frames on the serial line: a message and its CRC-32, delimited and escaped as in SLIP. */
#ifndef FRAME_H
#define FRAME_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define FRAME_MAX_MESSAGE 520u
#define FRAME_CRC_BYTES 4u

struct frame_reader {
    size_t size;
    bool escaped;
    bool damaged;
    uint8_t bytes[FRAME_MAX_MESSAGE + FRAME_CRC_BYTES];
};

/* As zlib's crc32: begin with 0, and pass the result back in to continue. */
uint32_t crc32(uint32_t crc, const uint8_t *bytes, size_t size);

uint32_t little_endian(const uint8_t *bytes, size_t size);

/* If the byte ends a sound frame, the size of its message, left in reader->bytes. Otherwise 0. */
size_t frame_read(struct frame_reader *reader, uint8_t byte);

void frame_send(const uint8_t *message, size_t size);

#endif
