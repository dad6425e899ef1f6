#include "frame.h"

#include "board.h"

enum { END = 0xC0, ESCAPE = 0xDB, ESCAPED_END = 0xDC, ESCAPED_ESCAPE = 0xDD };

uint32_t crc32(uint32_t crc, const uint8_t *bytes, size_t size)
{
    crc = ~crc;
    for (size_t i = 0; i < size; i++) {
        crc ^= bytes[i];
        for (int bit = 0; bit < 8; bit++) {
            crc = (crc >> 1) ^ ((crc & 1u) ? 0xEDB88320u : 0u);
        }
    }
    return ~crc;
}

uint32_t little_endian(const uint8_t *bytes, size_t size)
{
    uint32_t value = 0;
    while (size > 0) {
        value = value << 8 | bytes[--size];
    }
    return value;
}

static size_t sound_message_size(const struct frame_reader *reader)
{
    if (reader->damaged || reader->escaped || reader->size < FRAME_CRC_BYTES) {
        return 0;
    }
    size_t size = reader->size - FRAME_CRC_BYTES;
    uint32_t crc = little_endian(reader->bytes + size, FRAME_CRC_BYTES);
    return crc32(0, reader->bytes, size) == crc ? size : 0;
}

size_t frame_read(struct frame_reader *reader, uint8_t byte)
{
    if (byte == END) {
        size_t size = sound_message_size(reader);
        reader->size = 0;
        reader->escaped = reader->damaged = false;
        return size;
    }
    if (reader->escaped) {
        reader->escaped = false;
        reader->damaged |= byte != ESCAPED_END && byte != ESCAPED_ESCAPE;
        byte = byte == ESCAPED_END ? END : ESCAPE;
    } else if (byte == ESCAPE) {
        reader->escaped = true;
        return 0;
    }
    if (reader->size < sizeof reader->bytes) {
        reader->bytes[reader->size++] = byte;
    } else {
        reader->damaged = true;
    }
    return 0;
}

static void send_escaped(uint8_t byte)
{
    if (byte == END || byte == ESCAPE) {
        board_send(ESCAPE);
        byte = byte == END ? ESCAPED_END : ESCAPED_ESCAPE;
    }
    board_send(byte);
}

void frame_send(const uint8_t *message, size_t size)
{
    uint32_t crc = crc32(0, message, size);
    board_send(END); /* Ends whatever junk came before. */
    for (size_t i = 0; i < size; i++) {
        send_escaped(message[i]);
    }
    for (size_t i = 0; i < FRAME_CRC_BYTES; i++) {
        send_escaped((uint8_t)(crc >> 8 * i));
    }
    board_send(END);
}
