/* bmsgen runtime: what the model has and what the processor can do. Yours to use without conditions.
 *
 * The processor's switches change speed and size, and never a result. Each may be set on the command line.
 */
#ifndef BMSGEN_CONFIG_H
#define BMSGEN_CONFIG_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/** Changes whenever tables for one runtime would mean something else to another. */
#define BMSGEN_RUNTIME_VERSION 3

/* The generated source says what its model has, so that the compiler drops the code for the rest. */
#ifndef BMSGEN_FACTORS
#define BMSGEN_FACTORS 31     /* Columns in the temperature table. */
#define BMSGEN_LAGS 2
#define BMSGEN_BRANCHES 4
#define BMSGEN_ASINH_INPUTS 2 /* The most in one branch. */
#define BMSGEN_HYSTERESIS 1
#define BMSGEN_OCV_SHIFT 1
#define BMSGEN_FRACTIONS 8        /* States that keep a second word. */
#define BMSGEN_SECANT 1       /* 1 where the OCV has a plateau. */
#define BMSGEN_WEIGHTS16 0       /* 1 where 16-bit weights in the tables meet the error budget. */
#define BMSGEN_POINTS16 0       /* 1 where 16-bit points in the circuit table meet it too. */
#endif

/* 1 where the processor multiplies only to 32 bits. */
#ifndef BMSGEN_SPLIT_MULTIPLY
#if defined(__thumb__) && !defined(__thumb2__)
#define BMSGEN_SPLIT_MULTIPLY 1
#else
#define BMSGEN_SPLIT_MULTIPLY 0
#endif
#endif

/* 1 where it counts leading zeros. */
#ifndef BMSGEN_HAS_CLZ
#if defined(__GNUC__) && (defined(__ARM_FEATURE_CLZ) || defined(__x86_64__) || defined(__riscv_zbb))
#define BMSGEN_HAS_CLZ 1
#else
#define BMSGEN_HAS_CLZ 0
#endif
#endif

/* Keeps the tables out of an AVR's RAM. It needs GNU C, such as -std=gnu99. */
#ifndef BMSGEN_ROM
#if defined(__FLASH) && !defined(__STRICT_ANSI__) && !defined(__cplusplus)
#define BMSGEN_ROM __flash
#else
#define BMSGEN_ROM
#endif
#endif

/* SHARED: one copy. COLD: one copy, made small, as a usual step does not call it. */
#if defined(__GNUC__) && defined(__OPTIMIZE__)
#define BMSGEN_NOINLINE static __attribute__((noinline, unused))
#define BMSGEN_COLD static __attribute__((noinline, unused, cold))
#else
#define BMSGEN_NOINLINE static inline
#define BMSGEN_COLD static inline
#endif

/* SELDOM marks a condition that a usual step does not meet. SETTLE stops the compiler from reworking a value. After
 * FORGET it reads the state again, which is cheaper than keeping copies on the stack. */
#if defined(__GNUC__)
#define BMSGEN_UNLIKELY(condition) (__builtin_expect((condition) ? 1 : 0, 0) != 0)
#define BMSGEN_VALUE_BARRIER(value) __asm__("" : "+r"(value))
#define BMSGEN_COMPILER_BARRIER() __asm__ __volatile__("" : : : "memory")
#else
#define BMSGEN_UNLIKELY(condition) (condition)
#define BMSGEN_VALUE_BARRIER(value) ((void)(value))
#define BMSGEN_COMPILER_BARRIER() ((void)0)
#endif

/* INLINE: merged into its callers, where their constants make it short. */
#if defined(__GNUC__) && defined(__OPTIMIZE__) && !defined(__OPTIMIZE_SIZE__) && !defined(__AVR__)
#define BMSGEN_FOR_SPEED 1
#define BMSGEN_INLINE static inline __attribute__((always_inline))
#else
#define BMSGEN_FOR_SPEED 0
#define BMSGEN_INLINE static inline
#endif

/* STEP: a part of the step. A plain model is unrolled into straight code; a larger one would only grow by that, and
 * is made small instead. WHOLE: the one copy of a whole step. */
#if (BMSGEN_FOR_SPEED == 1) && (BMSGEN_FACTORS == 0) && (BMSGEN_ASINH_INPUTS == 0)
#define BMSGEN_UNROLLED 1
#define BMSGEN_STEP_INLINE BMSGEN_INLINE
#define BMSGEN_STEP_NOINLINE BMSGEN_NOINLINE
#else
#define BMSGEN_UNROLLED 0
#define BMSGEN_STEP_INLINE BMSGEN_COLD
#define BMSGEN_STEP_NOINLINE BMSGEN_COLD
#endif

/* WIDE: a few instructions where there is a 64-bit product, and dozens where there is none. */
#if BMSGEN_SPLIT_MULTIPLY == 1
#define BMSGEN_MUL64_INLINE BMSGEN_NOINLINE
#else
#define BMSGEN_MUL64_INLINE BMSGEN_STEP_INLINE
#endif

#endif
