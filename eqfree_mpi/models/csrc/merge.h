/* Evolve: sticky particles, which are the entropy solution of Burgers' equation for
 * decreasing step data.
 *
 * A shock of size s moves at the mean of the velocities on its two sides, so in free
 * flight neighbours close in at (s + s')/2. The clusters at time t are the pools of the
 * weighted isotonic regression of the free-flight positions (Brenier and Grenier, 1998):
 * two neighbours that have crossed join at their centre of mass, in any order.
 *
 * Joining only ever shortens the two adjacent gaps. So a gap that has turned negative
 * stays so, and goes into a queue exactly once. The work is in proportion to the
 * collisions, and has no branch that depends on the data. Only gaps are stored, so a
 * long chain loses no digits.
 */
#ifndef EQFREE_MERGE_H
#define EQFREE_MERGE_H

#include "lift.h"

/* Shocks enter a block at a time, one for each bit of a word. A few closed gaps may wait for the
 * next block, since a short round would spend its time on one division after another. */
enum { BLOCK = 64, WAITING = 16 };
/* A round queues at most the two gaps beside each growing cluster. A block starts at most BLOCK/2
 * of those, and each waiting gap one. The last entry is written but not counted. */
enum { QUEUE = BLOCK + 2 * WAITING + 1 };

/* Entry i is the cluster whose first shock is i, and the gap to its left. Its mass is 0 once
 * it has joined the one before. Each array has one entry more than there are shocks. */
typedef struct {
    double *restrict mass, *restrict gap;
    int32_t *restrict before, *restrict after;
} Chain;

/* The gap at an end of the chain. As it is negative already it never enters the queue,
 * yet it adds up the shifts of the cluster beside it. */
#define OPEN_END (-1e-150)

INLINE uint64_t sign_bit(double x)
{
    uint64_t word;
    memcpy(&word, &x, sizeof word);
    return word >> 63;
}

/* A gap that a join has shortened. `turned` is negative if that closed it. */
typedef struct {
    double turned;
    int32_t index;
} Shortened;

INLINE Shortened shorten(double *gap, int32_t i, double change)
{
    const double old = gap[i];
    gap[i] = old + change;
    return (Shortened){old * gap[i], i};
}

/* Join cluster i to the one before it, and report the gaps on the two sides. */
INLINE void join(const Chain chain, int32_t i, Shortened *restrict sides)
{
    const int32_t left = chain.before[i], right = chain.after[i];
    const double own = chain.mass[i], mass = chain.mass[left] + own, overlap = chain.gap[i];
    const double shift = overlap * (own / mass);
    chain.mass[left] = mass;
    chain.mass[i] = 0;
    chain.after[left] = right;
    chain.before[right] = left;
    sides[0] = shorten(chain.gap, left, shift);
    sides[1] = shorten(chain.gap, right, overlap - shift);
}

/* Join across the queued gaps, and across all that this closes, until at most `left` still wait.
 * Queueing in a loop of its own keeps the divisions out of the addresses, so joins overlap. */
INLINE int drain(const Chain chain, int32_t *restrict queue, int count, int left)
{
    Shortened sides[2 * QUEUE];
    while (count > left) {
        const int joins = count;
        for (int k = 0; k < joins; k++)
            join(chain, queue[k], sides + 2 * k);
        count = 0;
        for (int k = 0; k < 2 * joins; k++) {
            queue[count] = sides[k].index;
            count += (int)sign_bit(sides[k].turned);
        }
    }
    return count;
}

/* What free flight leaves of the gap between two shocks. Negative if they have crossed. */
INLINE double flown_gap(double gap, double left_size, double right_size, double time)
{
    return gap - 0.5 * time * (left_size + right_size);
}

/* Let `count` shocks from `first` on fly, and link them to the chain. Returns a bit for each
 * whose gap is closed. */
INLINE uint64_t add_block(const Chain chain, const double *size, const double *gap,
                          int32_t first, int count, double time)
{
    const int32_t end = first + count;
    const double carried = first ? chain.gap[first] : 0;
#pragma GCC ivdep
    for (int32_t i = first; i < end; i++) {
        chain.mass[i] = size[i];
        chain.after[i] = i + 1;
        chain.before[i + 1] = i;
    }
#pragma GCC ivdep
    for (int32_t i = first ? first : 1; i < end; i++)
        chain.gap[i] = flown_gap(gap[i], size[i - 1], size[i], time);
    chain.gap[first] = first ? chain.gap[first] + carried : OPEN_END;
    chain.gap[end] = OPEN_END;
    uint64_t closed = 0;
    for (uint64_t j = 0; j < (uint64_t)count; j++)
        closed |= sign_bit(chain.gap[first + j]) << j;
    return first ? closed : closed & ~1ull;
}

/* Ask for a block's memory, so that it arrives while earlier shocks are being joined. */
INLINE void fetch_block(const Chain chain, const double *size, const double *gap, int32_t first)
{
    for (int32_t i = first; i < first + BLOCK; i += 8) {
        __builtin_prefetch(size + i);
        __builtin_prefetch(gap + i);
        __builtin_prefetch(chain.mass + i, 1);
        __builtin_prefetch(chain.gap + i, 1);
    }
    for (int32_t i = first; i < first + BLOCK; i += 16) {
        __builtin_prefetch(chain.before + i, 1);
        __builtin_prefetch(chain.after + i, 1);
    }
}

/* Join the two ends, across the given flown gap, so that no shock is near a boundary. */
INLINE void close_ring(const Chain chain, int32_t shocks, double seam)
{
    const int32_t last = chain.before[shocks];
    chain.gap[0] += chain.gap[shocks] + seam;
    chain.before[0] = last;
    chain.after[last] = 0;
    /* The closed gaps are at most the two beside one growing cluster. */
    int32_t i = 0;
    Shortened unused[2];
    while (chain.after[i] != i) {
        if (!(chain.gap[i] < 0))
            i = chain.after[i];
        if (!(chain.gap[i] < 0))
            break;
        const int32_t left = chain.before[i];
        join(chain, i, unused);
        i = left;
    }
}

/* Evolve shocks that the caller has lifted. gap[i] lies to the left of shock i. */
INLINE void evolve_given(const Chain chain, const double *size, const double *gap,
                         int32_t shocks, double time, int ring)
{
    int32_t queue[QUEUE];
    int queued = 0;
    for (int32_t first = 0; first < shocks; first += BLOCK) {
        const int32_t rest = shocks - first, count = rest < BLOCK ? rest : BLOCK;
        /* A call of its own lets the compiler unroll the loops of a whole inner block. */
        uint64_t closed = first && count == BLOCK ? add_block(chain, size, gap, first, BLOCK, time)
                                                  : add_block(chain, size, gap, first, count, time);
        if (rest >= 3 * BLOCK)
            fetch_block(chain, size, gap, first + 2 * BLOCK);
        for (; closed; closed &= closed - 1)
            queue[queued++] = first + __builtin_ctzll(closed);
        queued = drain(chain, queue, queued, rest > BLOCK ? WAITING : 0);
    }
    if (ring)
        close_ring(chain, shocks, flown_gap(gap[0], size[shocks - 1], size[0], time));
    else
        chain.gap[0] += flown_gap(gap[0], 0, size[0], time);
}

#endif
