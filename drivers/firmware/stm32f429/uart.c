/* USART3 on PD8 and PD9, which the ST-LINK presents as a USB serial port. */
#include "chip.h"

#define BAUD 460800u
#define TX_PIN 8u
#define RX_PIN 9u
#define USART3_FUNCTION 7u
#define LISTENING (USART_CR1_UE | USART_CR1_TE | USART_CR1_RE | USART_CR1_RXNEIE)

/* Holds the longest frame, were every byte escaped. A power of two, so the counts may wrap. */
#define QUEUE_BYTES 2048u

/* Needs no lock: one side writes only `added`, and the other only `taken`. */
struct queue {
    volatile uint32_t added;
    volatile uint32_t taken;
    volatile uint8_t bytes[QUEUE_BYTES];
};

static struct queue received;
static struct queue to_send;

static void add(struct queue *queue, uint8_t byte)
{
    if (queue->added - queue->taken < QUEUE_BYTES) {
        queue->bytes[queue->added % QUEUE_BYTES] = byte;
        queue->added++;
    }
}

static bool take(struct queue *queue, uint8_t *byte)
{
    if (queue->taken == queue->added) {
        return false;
    }
    *byte = queue->bytes[queue->taken % QUEUE_BYTES];
    queue->taken++;
    return true;
}

void uart_init(uint32_t bus_hz)
{
    enable_clocks(&RCC_AHB1ENR, RCC_AHB1_GPIOD);
    enable_clocks(&RCC_APB1ENR, RCC_APB1_USART3);
    connect_pin(GPIOD, TX_PIN, USART3_FUNCTION, GPIO_PUPDR_UP);
    connect_pin(GPIOD, RX_PIN, USART3_FUNCTION, GPIO_PUPDR_UP);
    USART3_BRR = (bus_hz + BAUD / 2) / BAUD;
    USART3_CR1 = LISTENING;
    NVIC_ISER(USART3_IRQ) = NVIC_BIT(USART3_IRQ);
}

void usart3_handler(void)
{
    /* Reading SR and then DR also clears an overrun, which would interrupt for ever. */
    while (USART3_SR & (USART_SR_RXNE | USART_SR_ORE)) {
        add(&received, (uint8_t)USART3_DR);
    }
    uint8_t byte;
    while ((USART3_SR & USART_SR_TXE) && take(&to_send, &byte)) {
        USART3_DR = byte;
    }
    USART3_CR1 = to_send.taken == to_send.added ? LISTENING : LISTENING | USART_CR1_TXEIE;
}

bool board_receive(uint8_t *byte)
{
    return take(&received, byte);
}

void board_send(uint8_t byte)
{
    add(&to_send, byte);
    /* The handler alone touches the USART, so nothing races for its registers. */
    NVIC_ISPR(USART3_IRQ) = NVIC_BIT(USART3_IRQ);
}
