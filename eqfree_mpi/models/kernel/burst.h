/* One realization from end to end: lift, evolve and restrict, a block of shocks at a time. */
#ifndef EQFREE_BURST_H
#define EQFREE_BURST_H

#include "lift.h"
#include "merge.h"

/* A realization has a multiple of this many shocks. */
enum { MIN_BITS = 4, LANES = 1 << MIN_BITS };

typedef struct {
    Quantiles table;
    double time;
    const double *edges;
    int edge_count, bits;
    float *sorted;
    Chain chain;
} Burst;

/* The share of the mass above `edge`. The order of the sums is fixed, whatever the vectors. */
INLINE double share_above(const double *mass, int32_t count, double edge)
{
    double all[LANES] = {0}, above[LANES] = {0};
    for (int32_t i = 0; i < count; i += LANES)
#pragma GCC unroll 1
        for (int j = 0; j < LANES; j++) {
            all[j] += mass[i + j];
            above[j] += mass[i + j] > edge ? mass[i + j] : 0.0;
        }
    for (int j = 1; j < LANES; j++)
        all[0] += all[j], above[0] += above[j];
    return above[0] / all[0];
}

/* The same for many ascending edges, in one pass. Few clusters are above the lowest. */
INLINE void shares_above(const double *mass, int32_t count, const double *edges, int edge_count,
                         double *share)
{
    double all = 0;
    memset(share, 0, edge_count * sizeof *share);
    for (int32_t i = 0; i < count; i += LANES) {
        double part[LANES / 2];
        unsigned large = 0;
        for (int j = 0; j < LANES; j++)
            large |= (unsigned)(mass[i + j] > edges[0]) << j;
        for (int j = 0; j < LANES / 2; j++)
            part[j] = mass[i + j] + mass[i + j + LANES / 2];
        for (int j = 0; j < LANES / 4; j++)
            part[j] += part[j + LANES / 4];
        all += (part[0] + part[1]) + (part[2] + part[3]);
        for (; large; large &= large - 1) {
            const double size = mass[i + __builtin_ctz(large)];
            int below = 0;
            for (int range = edge_count; range > 1; range -= range / 2)
                below += edges[below + range / 2] < size ? range / 2 : 0;
            share[below] += size;
        }
    }
    for (int k = edge_count - 2; k >= 0; k--)
        share[k] += share[k + 1];
    for (int k = 0; k < edge_count; k++)
        share[k] /= all;
}

/* share[k] becomes the share of the mass that ends in clusters above edges[k]. */
INLINE void run_realization(const Burst *burst, uint64_t key, double *share)
{
    float size[BLOCK + 1], gap[BLOCK];
    int32_t scratch[BLOCK];
    const int32_t shocks = 1 << burst->bits;
    const int count = shocks < BLOCK ? shocks : BLOCK;
    const double time = burst->time;
    const Chain chain = burst->chain;
    const Deck deck = prepare_deck(&burst->table, burst->bits, key, burst->sorted);
    double seam = 0;

    /* size[0] is the shock to the left of the block. On a ring, the first has the last. */
    deal(&deck, shocks - 1, 1, size, gap, scratch);
    for (int32_t first = 0; first < shocks; first += count) {
        const double carried = first ? chain.gap[first] : 0;
        deal(&deck, first, count, size + 1, gap, scratch);
        for (int i = 0; i < count; i++) {
            chain.mass[first + i] = size[i + 1];
            chain.gap[first + i] = flown_gap(gap[i], size[i], size[i + 1], time);
        }
        if (first == 0)
            seam = chain.gap[0];
        add_block(chain, first, count, carried);
        size[0] = size[count];
    }
    close_ring(chain, shocks, seam);
    if (burst->edge_count == 1)
        share[0] = share_above(chain.mass, shocks, burst->edges[0]);
    else if (burst->edge_count > 1)
        shares_above(chain.mass, shocks, burst->edges, burst->edge_count, share);
}

#endif
