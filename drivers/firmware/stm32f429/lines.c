/* The output lines, stepped with no help from the processor:
 *
 *   PE7, or TIM2 --edge--> TIM1 --request--> DMA2 stream 0 --one byte of the ring--> PE8..PE13
 *
 * TIM1 also counts the edges, which shows whether the DMA served every one.
 */
#include "chip.h"

#define CLOCK_PIN 7u
#define TIM1_FUNCTION 1u
#define FIRST_LINE_PIN 8u /* So the lines are the second byte of the port. */
#define LINE_COUNT 6u
#define START_PIN 14u

/* Under a microsecond: much longer than a transfer, and much shorter than a tick. */
#define SETTLE_LOOPS 32u
#define SNAPSHOT_TRIES 8u
#define DISABLE_TRIES 1000u

static uint16_t edges_before_start;

void lines_init(void)
{
    enable_clocks(&RCC_AHB1ENR, RCC_AHB1_GPIOE | RCC_AHB1_DMA2);
    enable_clocks(&RCC_APB1ENR, RCC_APB1_TIM2);
    enable_clocks(&RCC_APB2ENR, RCC_APB2_TIM1);
    board_close();
    for (uint32_t pin = FIRST_LINE_PIN; pin < FIRST_LINE_PIN + LINE_COUNT; pin++) {
        GPIO_OSPEEDR(GPIOE) |= GPIO_OSPEEDR_MEDIUM << 2 * pin;
        GPIO_MODER(GPIOE) |= GPIO_MODER_OUTPUT << 2 * pin;
    }
    /* The pin tolerates a 5 V clock only with its own pull-down off. */
    connect_pin(GPIOE, CLOCK_PIN, TIM1_FUNCTION, GPIO_PUPDR_NONE);
    /* An input since reset. A relay contact to ground needs no other part. */
    GPIO_PUPDR(GPIOE) |= GPIO_PUPDR_UP << 2 * START_PIN;
}

bool board_start_is_low(void)
{
    return !(GPIO_IDR(GPIOE) & BIT(START_PIN));
}

static void settle(void)
{
    for (uint32_t i = 0; i < SETTLE_LOOPS; i++) {
        __asm__ volatile("nop");
    }
}

static void reset_peripheral(volatile uint32_t *reg, uint32_t peripheral)
{
    *reg |= peripheral;
    *reg &= ~peripheral;
    (void)*reg;
}

/* Called from the fault handler too, so it relies on nothing in memory. */
void board_close(void)
{
    /* A reset also drops any request that TIM1 has latched, which would shift the next program. */
    reset_peripheral(&RCC_APB2RSTR, RCC_APB2_TIM1);
    reset_peripheral(&RCC_APB1RSTR, RCC_APB1_TIM2);
    DMA2_S0CR &= ~DMA_CR_EN;
    (void)wait_for(&DMA2_S0CR, DMA_CR_EN, 0, DISABLE_TRIES);
    GPIO_ODR(GPIOE) = 0;
}

static void start_stream(const volatile uint8_t *ring)
{
    DMA2_LIFCR = DMA_STREAM0_FLAGS;
    DMA2_S0PAR = (uint32_t)&GPIO_ODR(GPIOE) + 1;
    DMA2_S0M0AR = (uint32_t)ring;
    DMA2_S0NDTR = RING_TICKS;
    DMA2_S0CR = DMA_CR_CHSEL_TIM1_TRIG | DMA_CR_PL_VERY_HIGH | DMA_CR_MINC | DMA_CR_CIRC |
                DMA_CR_DIR_TO_PERIPHERAL;
    DMA2_S0CR |= DMA_CR_EN;
}

static uint32_t trigger_selection(enum clock_source clock)
{
    if (clock == CLOCK_INTERNAL) {
        return TIM_SMCR_TS_ITR1;
    }
    uint32_t polarity = clock == CLOCK_FALLING ? TIM_SMCR_ETP : 0;
    return TIM_SMCR_TS_ETRF | TIM_SMCR_ETF_4_CYCLES | polarity;
}

/* Both counts, from a moment with no transfer under way. Too fast a clock leaves no such moment;
 * the counts then soon disagree, and that is reported. */
static struct board_progress snapshot(void)
{
    struct board_progress progress = {0};
    for (uint32_t i = 0; i < SNAPSHOT_TRIES; i++) {
        progress.edges = (uint16_t)TIM_CNT(TIM1);
        settle();
        progress.next_slot = (uint16_t)((RING_TICKS - DMA2_S0NDTR) % RING_TICKS);
        if (progress.edges == TIM_CNT(TIM1)) {
            break;
        }
    }
    return progress;
}

void board_play(const volatile uint8_t *ring, enum clock_source clock, uint32_t divider)
{
    start_stream(ring);

    /* Choosing the input can look like an edge. Let that pass before anything listens. */
    TIM_ARR(TIM1) = 0xFFFFu;
    TIM_SMCR(TIM1) = trigger_selection(clock);
    settle();
    TIM_SMCR(TIM1) |= TIM_SMCR_SMS_EXTERNAL_CLOCK;
    TIM_CR1(TIM1) = TIM_CR1_CEN;
    settle();
    TIM_SR(TIM1) = 0;
    TIM_DIER(TIM1) = TIM_DIER_TDE;

    /* A clock that is already running may have been counted before its edges made requests. */
    struct board_progress start = snapshot();
    edges_before_start = (uint16_t)(start.edges - start.next_slot);

    if (clock == CLOCK_INTERNAL) {
        TIM_ARR(TIM2) = divider - 1;
        TIM_CR2(TIM2) = TIM_CR2_MMS_UPDATE;
        TIM_CR1(TIM2) = TIM_CR1_CEN;
    }
}

struct board_progress board_progress(void)
{
    struct board_progress progress = snapshot();
    progress.edges = (uint16_t)(progress.edges - edges_before_start);
    progress.failed = (DMA2_LISR & DMA_STREAM0_ERRORS) != 0;
    return progress;
}
