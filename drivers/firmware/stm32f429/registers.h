/* The registers that the firmware uses, named as in ST's reference manual RM0090. */
#ifndef REGISTERS_H
#define REGISTERS_H

#include <stdint.h>

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define BIT(position) (1u << (position))

#define RCC_CR REGISTER(0x40023800u)
#define RCC_CR_HSEON BIT(16)
#define RCC_CR_HSERDY BIT(17)
#define RCC_CR_HSEBYP BIT(18)
#define RCC_CR_CSSON BIT(19)
#define RCC_CR_PLLON BIT(24)
#define RCC_CR_PLLRDY BIT(25)
#define RCC_PLLCFGR REGISTER(0x40023804u)
#define RCC_PLLCFGR_RESERVED 0xF0BC8000u
#define RCC_PLLCFGR_M(divider) (divider)
#define RCC_PLLCFGR_N(factor) ((factor) << 6)
#define RCC_PLLCFGR_P(divider) (((divider) / 2 - 1) << 16)
#define RCC_PLLCFGR_SRC_HSE BIT(22)
#define RCC_PLLCFGR_Q(divider) ((divider) << 24)
#define RCC_CFGR REGISTER(0x40023808u)
#define RCC_CFGR_SW_PLL 2u
#define RCC_CFGR_SWS_PLL (2u << 2)
#define RCC_CFGR_PPRE1_DIV4 (5u << 10)
#define RCC_CFGR_PPRE2_DIV2 (4u << 13)
#define RCC_APB1RSTR REGISTER(0x40023820u)
#define RCC_APB2RSTR REGISTER(0x40023824u)
#define RCC_AHB1ENR REGISTER(0x40023830u)
#define RCC_APB1ENR REGISTER(0x40023840u)
#define RCC_APB2ENR REGISTER(0x40023844u)
#define RCC_AHB1_GPIOD BIT(3)
#define RCC_AHB1_GPIOE BIT(4)
#define RCC_AHB1_DMA2 BIT(22)
#define RCC_APB1_TIM2 BIT(0)
#define RCC_APB1_USART3 BIT(18)
#define RCC_APB2_TIM1 BIT(0)
#define RCC_CSR REGISTER(0x40023874u)
#define RCC_CSR_RMVF BIT(24)
#define RCC_CSR_SFTRSTF BIT(28)
#define RCC_CSR_IWDGRSTF BIT(29)
#define RCC_DCKCFGR REGISTER(0x4002388Cu)
#define RCC_DCKCFGR_TIMPRE BIT(24)

#define FLASH_ACR REGISTER(0x40023C00u)
#define FLASH_ACR_LATENCY_5 5u
#define FLASH_ACR_ICEN BIT(9)
#define FLASH_ACR_DCEN BIT(10)

#define IWDG_KR REGISTER(0x40003000u)
#define IWDG_KR_UNLOCK 0x5555u
#define IWDG_KR_RELOAD 0xAAAAu
#define IWDG_KR_START 0xCCCCu
#define IWDG_RLR REGISTER(0x40003008u)

#define GPIOD 0x40020C00u
#define GPIOE 0x40021000u
#define GPIO_MODER(port) REGISTER((port) + 0x00u)
#define GPIO_MODER_OUTPUT 1u
#define GPIO_MODER_ALTERNATE 2u
#define GPIO_OSPEEDR(port) REGISTER((port) + 0x08u)
#define GPIO_OSPEEDR_MEDIUM 1u
#define GPIO_PUPDR(port) REGISTER((port) + 0x0Cu)
#define GPIO_PUPDR_NONE 0u
#define GPIO_PUPDR_UP 1u
#define GPIO_IDR(port) REGISTER((port) + 0x10u)
#define GPIO_ODR(port) REGISTER((port) + 0x14u)
#define GPIO_AFR(port, pin) REGISTER((port) + 0x20u + (pin) / 8 * 4)

#define USART3_IRQ 39u
#define USART3_SR REGISTER(0x40004800u)
#define USART_SR_ORE BIT(3)
#define USART_SR_RXNE BIT(5)
#define USART_SR_TXE BIT(7)
#define USART3_DR REGISTER(0x40004804u)
#define USART3_BRR REGISTER(0x40004808u)
#define USART3_CR1 REGISTER(0x4000480Cu)
#define USART_CR1_RE BIT(2)
#define USART_CR1_TE BIT(3)
#define USART_CR1_RXNEIE BIT(5)
#define USART_CR1_TXEIE BIT(7)
#define USART_CR1_UE BIT(13)

#define TIM1 0x40010000u
#define TIM2 0x40000000u
#define TIM_CR1(timer) REGISTER((timer) + 0x00u)
#define TIM_CR1_CEN BIT(0)
#define TIM_CR2(timer) REGISTER((timer) + 0x04u)
#define TIM_CR2_MMS_UPDATE (2u << 4)
#define TIM_SMCR(timer) REGISTER((timer) + 0x08u)
#define TIM_SMCR_SMS_EXTERNAL_CLOCK 7u
#define TIM_SMCR_TS_ITR1 (1u << 4) /* For TIM1, that is TIM2. */
#define TIM_SMCR_TS_ETRF (7u << 4)
#define TIM_SMCR_ETF_4_CYCLES (2u << 8)
#define TIM_SMCR_ETP BIT(15)
#define TIM_DIER(timer) REGISTER((timer) + 0x0Cu)
#define TIM_DIER_TDE BIT(14)
#define TIM_SR(timer) REGISTER((timer) + 0x10u)
#define TIM_CNT(timer) REGISTER((timer) + 0x24u)
#define TIM_ARR(timer) REGISTER((timer) + 0x2Cu)

#define DMA2_LISR REGISTER(0x40026400u)
#define DMA2_LIFCR REGISTER(0x40026408u)
#define DMA_STREAM0_ERRORS (BIT(2) | BIT(3))
#define DMA_STREAM0_FLAGS 0x3Du
#define DMA2_S0CR REGISTER(0x40026410u)
#define DMA_CR_EN BIT(0)
#define DMA_CR_DIR_TO_PERIPHERAL (1u << 6)
#define DMA_CR_CIRC BIT(8)
#define DMA_CR_MINC BIT(10)
#define DMA_CR_PL_VERY_HIGH (3u << 16)
#define DMA_CR_CHSEL_TIM1_TRIG (6u << 25)
#define DMA2_S0NDTR REGISTER(0x40026414u)
#define DMA2_S0PAR REGISTER(0x40026418u)
#define DMA2_S0M0AR REGISTER(0x4002641Cu)

#define SYST_CSR REGISTER(0xE000E010u)
#define SYST_CSR_INTERRUPT_ON_CORE_CLOCK 7u
#define SYST_RVR REGISTER(0xE000E014u)
#define SYST_CVR REGISTER(0xE000E018u)
#define NVIC_ISER(irq) REGISTER(0xE000E100u + (irq) / 32 * 4)
#define NVIC_ISPR(irq) REGISTER(0xE000E200u + (irq) / 32 * 4)
#define NVIC_BIT(irq) BIT((irq) % 32)
#define SCB_AIRCR REGISTER(0xE000ED0Cu)
#define SCB_AIRCR_SYSTEM_RESET 0x05FA0004u

#endif
