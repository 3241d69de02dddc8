/* A burst for a decreasing finite-state chain: sample paths, evolve them, count first shocks.
 *
 * By Hopf-Lax, the first shock of a path ends up at the least of the free-flight centres of mass
 * of its first one, two, ... jumps. A path is drawn only as far as a jump could still lower that.
 */
#ifndef EQFREE_CHAIN_H
#define EQFREE_CHAIN_H

#include "lift.h"

/* Matrices are states x states. flight[i][j] is how far a shock from i to j < i moves in the
 * burst, and cumulative[i][j] the chance that a jump from i lands at j or below. */
typedef struct {
    const double *state, *total_rate, *cumulative, *flight;
    int states;
} MarkovChain;

typedef struct {
    int to;
    double position;
} FirstShock;

INLINE double uniform(uint64_t *random)
{
    return ((double)(next_word(random) >> 12) + 0.5) * 0x1p-52;
}

INLINE int draw_jump(const MarkovChain *chain, int from, double chance)
{
    const double *row = chain->cumulative + (size_t)from * chain->states;
    int to = 0;
    for (int range = from; range > 1; range -= range / 2)
        to += row[to + range / 2 - 1] < chance ? range / 2 : 0;
    return to;
}

/* The path that jumps from `from` to `at` at x = 0. Its next gap is the quantile `chance`. */
INLINE FirstShock first_shock(const MarkovChain *chain, int from, int at, double chance,
                              uint64_t *random)
{
    const double *flight = chain->flight + (size_t)from * chain->states, *u = chain->state;
    FirstShock shock = {at, flight[at]};
    double x = 0, moment = 0;
    for (; at > 0 && chain->total_rate[at] > 0; chance = uniform(random)) {
        x -= portable_log((float)chance) / chain->total_rate[at];
        /* No group of later jumps is slower than one shock down to the lowest state. */
        if (x + chain->flight[(size_t)at * chain->states] >= shock.position)
            break;
        const int next = draw_jump(chain, at, uniform(random));
        moment += (u[at] - u[next]) * x;
        at = next;
        const double position = moment / (u[from] - u[at]) + flight[at];
        if (position < shock.position)
            shock = (FirstShock){at, position};
    }
    return shock;
}

/* paths[i][j] paths begin with a jump from i to j, and share the weight weight[i][j].
 *
 * In the frame of the fastest shock out of i, all move left. The stretch before the first jump is
 * exponential, so the chance that the first shock is still in x > 0 is known, and is counted in
 * place of drawing that stretch. */
INLINE void count_first_shocks(const MarkovChain *chain, const int64_t *paths,
                               const double *weight, uint64_t key, double *count)
{
    for (int i = 1; i < chain->states; i++) {
        const size_t row = (size_t)i * chain->states;
        const double rate = chain->total_rate[i], fastest = chain->flight[row + i - 1];
        for (int j = 0; j < i; j++) {
            const int64_t total = paths[row + j];
            if (total <= 0)
                continue;
            const double each = weight[row + j] / (double)total;
            int64_t alone = 0;
            for (int64_t path = 0; path < total; path++) {
                const double chance = ((double)path + uniform(&key)) / (double)total;
                const FirstShock shock = first_shock(chain, i, j, chance, &key);
                if (shock.to == j)
                    alone++;
                else
                    count[row + shock.to] += each * exp(rate * (shock.position - fastest));
            }
            count[row + j] += (double)alone * each * exp(rate * (chain->flight[row + j] - fastest));
        }
    }
}

#endif
