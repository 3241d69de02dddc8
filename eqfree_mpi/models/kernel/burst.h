/* One realization from end to end: lift, evolve and restrict, a block of shocks at a time. */
#ifndef EQFREE_BURST_H
#define EQFREE_BURST_H

#include "lift.h"
#include "merge.h"

/* A block's arrays fit in the first-level cache together. */
enum { BLOCK = 512, LANES = 8 };

typedef struct {
    Quantiles table;
    double time;
    const double *edges;
    int edge_count, bits;
    float *sorted;
    Cluster *memory;
} Burst;

/* The mass in clusters above `edge`. The order of the sum is fixed, whatever the vector width. */
INLINE double mass_above(const Stack *stack, double edge)
{
    const Cluster *cluster = stack->first;
    const ptrdiff_t count = stack->top + 1 - cluster;
    double lane[LANES] = {0}, sum = 0;
    ptrdiff_t i = 0;
    for (; i + LANES <= count; i += LANES)
        for (int j = 0; j < LANES; j++)
            lane[j] += cluster[i + j].mass > edge ? cluster[i + j].mass : 0.0;
    for (; i < count; i++)
        sum += cluster[i].mass > edge ? cluster[i].mass : 0.0;
    for (int j = 0; j < LANES; j++)
        sum += lane[j];
    return sum;
}

/* share[k] becomes the share of the mass that ends in clusters above edges[k]. */
INLINE void run_realization(const Burst *burst, uint64_t key, double *share)
{
    float lifted[BLOCK + 1], gap[BLOCK];
    double size[BLOCK], flown[BLOCK];
    int32_t scratch[BLOCK];
    const int32_t shocks = 1 << burst->bits;
    const int count = shocks < BLOCK ? shocks : BLOCK;
    const double time = burst->time;
    const Deck deck = prepare_deck(&burst->table, burst->bits, key, burst->sorted);
    Stack stack = empty_stack(burst->memory);

    /* lifted[0] is the shock to the left of the block. On a ring, the first has the last. */
    deal(&deck, shocks - 1, 1, lifted, gap, scratch);
    for (int32_t first = 0; first < shocks; first += count) {
        deal(&deck, first, count, lifted + 1, gap, scratch);
        for (int i = 0; i < count; i++) {
            size[i] = lifted[i + 1];
            flown[i] = flown_gap(gap[i], lifted[i], lifted[i + 1], time);
        }
        add_shocks(&stack, size, flown, count);
        lifted[0] = lifted[count];
    }
    close_ring(&stack, stack.position);

    const double mass = mass_above(&stack, 0.0);
    for (int k = 0; k < burst->edge_count; k++)
        share[k] = mass_above(&stack, burst->edges[k]) / mass;
}

#endif
