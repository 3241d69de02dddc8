/* Lift: a stratified sample of shock sizes and of the exponential gaps between them.
 *
 * A realization of N = 2^k shocks holds the N quantiles (j + jitter)/N of the size
 * distribution, and N such quantiles of the exponential. Two keyed permutations deal
 * them out. Every shock has the right law, but a realization's make-up does not
 * fluctuate, which removes the largest part of the sampling noise.
 *
 * The loops are plain C for the compiler to vectorise. They use only operations that
 * IEEE 754 rounds exactly, so every instruction set gives the same bits.
 */
#ifndef EQFREE_LIFT_H
#define EQFREE_LIFT_H

#include <math.h>
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))

enum { ROUNDS = 4 };

typedef struct {
    uint32_t multiplier[ROUNDS], offset[ROUNDS];
    float jitter;
} Shuffle;

/* Sizes against the share of the shocks that are larger, linear between the knots. */
typedef struct {
    const double *share, *size;
    int knots;
    double mean_gap;
} Quantiles;

typedef struct {
    Shuffle of_sizes, of_gaps;
    const float *sorted; /* sizes in descending order, up to the index `last` */
    int32_t last;        /* all later sizes equal this one: the dust needs no memory */
    int bits;
    float mean_gap;
} Deck;

/* SplitMix64 (Steele, Lea and Flood, 2014). */
INLINE uint64_t next_word(uint64_t *state)
{
    uint64_t z = (*state += 0x9E3779B97F4A7C15u);
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9u;
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBu;
    return z ^ (z >> 31);
}

INLINE Shuffle draw_shuffle(uint64_t *state)
{
    Shuffle shuffle;
    for (int round = 0; round < ROUNDS; round++) {
        uint64_t word = next_word(state);
        shuffle.multiplier[round] = (uint32_t)word | 1u;
        shuffle.offset[round] = (uint32_t)(word >> 32);
    }
    shuffle.jitter = ((float)(next_word(state) >> 41) + 0.5f) * 0x1p-23f;
    return shuffle;
}

/* A bijection of [0, 2^bits): odd multipliers carry bits up, and shifts carry them down. */
INLINE int32_t permute(const Shuffle *shuffle, uint32_t index, int bits)
{
    const uint32_t mask = (1u << bits) - 1u;
    for (int round = 0; round < ROUNDS; round++) {
        index = (index * shuffle->multiplier[round] + shuffle->offset[round]) & mask;
        index ^= index >> ((bits + 1) / 2);
    }
    return (int32_t)index;
}

/* log x to single precision. The C library's differs from one machine to the next. */
INLINE float portable_log(float x)
{
    const int32_t root_half = 0x3F3504F3;
    int32_t word;
    float mantissa;
    memcpy(&word, &x, sizeof word);
    const int32_t exponent = (word - root_half) >> 23;
    word = ((word - root_half) & 0x007FFFFF) + root_half;
    memcpy(&mantissa, &word, sizeof word);
    const float z = (mantissa - 1.0f) / (mantissa + 1.0f), w = z * z;
    const float atanh2 = z * (2.0f + w * (2.0f / 3 + w * (2.0f / 5 + w * (2.0f / 7))));
    return (float)exponent * 0.69314718f + atanh2;
}

/* `sorted` has room for 2^bits + 1 sizes. */
INLINE Deck prepare_deck(const Quantiles *table, int bits, uint64_t key, float *restrict sorted)
{
    Deck deck = {.sorted = sorted, .bits = bits, .mean_gap = (float)table->mean_gap};
    deck.of_sizes = draw_shuffle(&key);
    deck.of_gaps = draw_shuffle(&key);
    const double count = (double)(1 << bits), jitter = deck.of_sizes.jitter;
    int32_t begin = 0;
    for (int knot = 0; knot + 1 < table->knots; knot++) {
        const double from = table->share[knot] * count - jitter;
        const double to = table->share[knot + 1] * count - jitter;
        const int32_t end = (int32_t)ceil(to);
        if (end <= begin)
            continue;
        const double size = table->size[knot];
        const double slope = (table->size[knot + 1] - size) / (to - from);
        for (int32_t j = begin; j < end; j++)
            sorted[j] = (float)(size + slope * ((double)j - from));
        begin = end;
    }
    sorted[begin] = (float)table->size[table->knots - 1];
    deck.last = begin;
    return deck;
}

/* The shocks first .. first + count - 1, each with the gap to its left. */
INLINE void deal(const Deck *source, int32_t first, int count, float *restrict size,
                 float *restrict gap, int32_t *restrict scratch)
{
    const Deck deck = *source;
    const float spacing = 1.0f / (float)(1 << deck.bits);
    for (int i = 0; i < count; i++) {
        const int32_t rank = permute(&deck.of_sizes, (uint32_t)(first + i), deck.bits);
        scratch[i] = rank < deck.last ? rank : deck.last;
    }
    for (int i = 0; i < count; i++) {
        const int32_t rank = permute(&deck.of_gaps, (uint32_t)(first + i), deck.bits);
        const float share = ((float)rank + deck.of_gaps.jitter) * spacing;
        gap[i] = 0.0f - deck.mean_gap * portable_log(share); /* never -0, which reads as closed */
    }
    for (int i = 0; i < count; i++)
        size[i] = deck.sorted[scratch[i]];
}

#endif
