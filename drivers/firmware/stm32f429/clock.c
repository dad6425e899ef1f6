/* 168 MHz from the ST-LINK's 8 MHz crystal clock or, failing that, from the RC oscillator.
 * If the PLL fails too, the chip stays at 16 MHz. The host is told which it is. */
#include "chip.h"

#define HSE_HZ 8000000u
#define HSI_HZ 16000000u
#define PLL_INPUT_HZ 2000000u
#define PLL_HZ 168000000u /* Needs no over-drive at the regulator's reset setting. */

#define START_TRIES 400000u /* At least 100 ms at 16 MHz. */

static uint32_t core_hz;
static bool has_crystal;
static volatile uint32_t time_ms;

static bool start_hse(void)
{
    RCC_CR |= RCC_CR_HSEBYP;
    RCC_CR |= RCC_CR_HSEON;
    if (!wait_for(&RCC_CR, RCC_CR_HSERDY, RCC_CR_HSERDY, START_TRIES)) {
        RCC_CR &= ~RCC_CR_HSEON;
        return false;
    }
    RCC_CR |= RCC_CR_CSSON; /* Losing it raises an NMI, which closes the gate. */
    return true;
}

static bool switch_to_pll(bool from_hse)
{
    uint32_t input = from_hse ? RCC_PLLCFGR_SRC_HSE | RCC_PLLCFGR_M(HSE_HZ / PLL_INPUT_HZ)
                              : RCC_PLLCFGR_M(HSI_HZ / PLL_INPUT_HZ);
    RCC_PLLCFGR = (RCC_PLLCFGR & RCC_PLLCFGR_RESERVED) | input |
                  RCC_PLLCFGR_N(2 * PLL_HZ / PLL_INPUT_HZ) | RCC_PLLCFGR_P(2u) | RCC_PLLCFGR_Q(7u);
    RCC_CR |= RCC_CR_PLLON;
    if (!wait_for(&RCC_CR, RCC_CR_PLLRDY, RCC_CR_PLLRDY, START_TRIES)) {
        return false;
    }
    uint32_t flash = FLASH_ACR_LATENCY_5 | FLASH_ACR_ICEN | FLASH_ACR_DCEN;
    FLASH_ACR = flash;
    if (!wait_for(&FLASH_ACR, flash, flash, START_TRIES)) {
        return false;
    }
    RCC_DCKCFGR |= RCC_DCKCFGR_TIMPRE; /* Timers on both buses count at the core's rate. */
    RCC_CFGR = RCC_CFGR_PPRE1_DIV4 | RCC_CFGR_PPRE2_DIV2;
    RCC_CFGR |= RCC_CFGR_SW_PLL;
    return wait_for(&RCC_CFGR, RCC_CFGR_SWS_PLL, RCC_CFGR_SWS_PLL, START_TRIES);
}

uint32_t clock_init(void)
{
    bool has_hse = start_hse();
    bool has_pll = switch_to_pll(has_hse);
    if (!has_pll) {
        RCC_CFGR = 0;
    }
    has_crystal = has_hse && has_pll;
    core_hz = has_pll ? PLL_HZ : HSI_HZ;

    SYST_RVR = core_hz / 1000 - 1;
    SYST_CVR = 0;
    SYST_CSR = SYST_CSR_INTERRUPT_ON_CORE_CLOCK;
    return has_pll ? PLL_HZ / 4 : HSI_HZ;
}

void systick_handler(void)
{
    time_ms++;
}

uint32_t board_time_ms(void)
{
    return time_ms;
}

struct board_info board_info(void)
{
    return (struct board_info){"NUCLEO-F429ZI", core_hz, has_crystal};
}
