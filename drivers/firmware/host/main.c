/* The core as a POSIX process, for tests. Usage: acqd-gate-host SERIAL_FD RESET_CAUSE
 *
 * A test plays the hardware with orders on standard input: a letter and a 32-bit count. Each is
 * answered on standard output, once it has taken effect, with what `report` writes.
 */
#define _POSIX_C_SOURCE 200809L

#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#include "frame.h"
#include "gate.h"

#define EDGES_PER_RUN 250u /* A millisecond at the highest rate. */

static int serial;
static uint8_t inbox[FRAME_MAX_MESSAGE], outbox[4096];
static size_t inbox_size, inbox_taken, outbox_size;
static uint32_t skipped_ms;

static struct {
    const volatile uint8_t *ring; /* NULL unless playing. */
    struct board_progress progress;
    uint32_t clock, divider, starts, lines;
} hardware;

struct board_info board_info(void)
{
    return (struct board_info){"host build", 168000000u, true};
}

uint32_t board_time_ms(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint32_t)(now.tv_sec * 1000 + now.tv_nsec / 1000000) + skipped_ms;
}

bool board_receive(uint8_t *byte)
{
    if (inbox_taken == inbox_size) {
        return false;
    }
    *byte = inbox[inbox_taken++];
    return true;
}

void board_send(uint8_t byte)
{
    if (outbox_size < sizeof outbox) {
        outbox[outbox_size++] = byte;
    }
}

void board_play(const volatile uint8_t *ring, enum clock_source clock, uint32_t divider)
{
    hardware.ring = ring;
    hardware.progress = (struct board_progress){0};
    hardware.clock = clock;
    hardware.divider = divider;
    hardware.starts++;
}

struct board_progress board_progress(void)
{
    return hardware.progress;
}

bool board_start_is_low(void)
{
    return false;
}

void board_close(void)
{
    hardware.ring = NULL;
    hardware.lines = 0;
}

static void clock_edge(void)
{
    struct board_progress *progress = &hardware.progress;
    if (hardware.ring) {
        hardware.lines = hardware.ring[progress->next_slot];
        progress->next_slot = (uint16_t)((progress->next_slot + 1u) % RING_TICKS);
        progress->edges++;
    }
    putchar((int)hardware.lines);
}

static void obey(uint8_t letter, uint32_t count)
{
    switch (letter) {
    case 'e': /* Clock edges. The lines after each one precede the report. */
    case 's': /* The same, with the main loop stalled. */
        for (uint32_t i = 1; i <= count; i++) {
            clock_edge();
            if (letter == 'e' && i % EDGES_PER_RUN == 0) {
                gate_run();
            }
        }
        break;
    case 'm': /* Edges that the DMA misses. */
        hardware.progress.edges = (uint16_t)(hardware.progress.edges + count);
        break;
    case 'f': /* A failed transfer. */
        hardware.progress.failed = true;
        break;
    case 't': /* Milliseconds pass. */
        skipped_ms += count;
        break;
    default:
        abort();
    }
    gate_run();
}

static void report(void)
{
    uint32_t words[] = {hardware.lines, hardware.ring != NULL, hardware.clock, hardware.divider,
                        hardware.starts};
    fwrite(words, sizeof words, 1, stdout);
    fflush(stdout);
}

static bool serve_serial(bool readable)
{
    ssize_t size = readable ? read(serial, inbox, sizeof inbox) : 0;
    if (readable && size <= 0) {
        return false;
    }
    inbox_size = (size_t)size;
    inbox_taken = outbox_size = 0;
    gate_run();
    return outbox_size == 0 || write(serial, outbox, outbox_size) >= 0;
}

int main(int argc, char **argv)
{
    if (argc != 3) {
        return EXIT_FAILURE;
    }
    serial = atoi(argv[1]);
    gate_init((enum state)atoi(argv[2]));
    for (;;) {
        struct pollfd inputs[] = {{STDIN_FILENO, POLLIN, 0}, {serial, POLLIN, 0}};
        uint8_t order[5];
        if (poll(inputs, 2, 10) < 0 || !serve_serial(inputs[1].revents != 0)) {
            return EXIT_FAILURE;
        }
        if (inputs[0].revents) {
            if (read(STDIN_FILENO, order, sizeof order) != sizeof order) {
                return EXIT_SUCCESS;
            }
            obey(order[0], little_endian(order + 1, 4));
            report();
        }
    }
}
