/* Collisions of weighted particles. coagulation/weighted_twin.py is the same process, plainly.
 *
 * A pair of octaves is drawn by a ceiling of its rate, and then a pair of particles, which is
 * accepted with the chance that the true rate gives. Refused pairs take their time too, so the
 * ceilings leave no trace.
 */
#ifndef EQFREE_WEIGHTED_H
#define EQFREE_WEIGHTED_H

#include "crowd.h"

static void renew_row(const Rules *rules, Crowd *crowd, int a)
{
    double sum = 0, *row = crowd->within + a * rules->octaves;
    for (int b = 0; b <= a; b++)
        row[b] = sum += rules->rate[a * rules->octaves + b] * (double)crowd->slots[b];
    crowd->exposure[a] = sum, crowd->fresh[a] = 1;
}

static void resize(const Rules *rules, Crowd *crowd, int b)
{
    const int64_t slots = crowd->count[b] + crowd->count[b] / 64;
    const double change = (double)(slots - crowd->slots[b]);
    double sum = b ? crowd->across[b - 1] : 0;
    crowd->slots[b] = slots;
    for (int a = b; a < rules->octaves; a++) {
        const double before = crowd->exposure[a];
        crowd->exposure[a] += change * rules->rate[a * rules->octaves + b];
        crowd->fresh[a] = 0;
        /* Rates span many decades, and what is left after a subtraction may be all rounding. */
        if (crowd->exposure[a] < 0.75 * before || (a == b && change == (double)slots))
            renew_row(rules, crowd, a);
        crowd->across[a] = sum += crowd->exposure[a] * (double)crowd->slots[a];
    }
}

INLINE void fit_slots(const Rules *rules, Crowd *crowd, int octave)
{
    const int64_t spare = crowd->slots[octave] - crowd->count[octave];
    if (spare < 0 || spare > crowd->count[octave] / 24)
        resize(rules, crowd, octave);
}

/* The first place at which the ascending sums exceed the value. It has no branch to mispredict. */
INLINE int first_above(const double *sums, int length, double value)
{
    int first = 0;
    for (; length > 1; length -= length / 2)
        first += sums[first + length / 2 - 1] <= value ? length / 2 : 0;
    return first;
}

INLINE double pair_chance(const Rules *rules, int a, int b, double large, double small)
{
    const int side = rules->cells + 1;
    const double x = cell_of(large) * rules->cells / CELLS, y = cell_of(small) * rules->cells / CELLS;
    const int i = (int)x, j = (int)y;
    const float *at = rules->chance + ((size_t)(a * (a + 1) / 2 + b) * side + i) * side + j;
    const double low = at[0] + (y - j) * (at[1] - at[0]);
    return low + (x - i) * (at[side] + (y - j) * (at[side + 1] - at[side]) - low);
}

static int collide_crowd(const Rules *rules, Crowd *crowd, double time, uint64_t *state)
{
    const int octaves = rules->octaves;
    for (int b = 0; b < octaves; b++)
        fit_slots(rules, crowd, b);
    /* Trials come at even steps of time, and their octaves from an evenly spread sequence. Both
     * take out noise, and err only as one over the count of particles. */
    uint64_t spread = next_word(state);
    for (double step = fraction(next_word(state));; step = 1) {
        const double total = crowd->across[octaves - 1];
        if (!(total > 0) || (time -= step / total) < 0)
            return 1;
        double pick = fraction(spread += 0x9E3779B97F4A7C15u) * total;
        const int a = first_above(crowd->across, octaves, pick);
        if (!crowd->count[a])
            continue;
        if (!crowd->fresh[a])
            renew_row(rules, crowd, a);
        pick = (pick - (a ? crowd->across[a - 1] : 0)) / (double)crowd->slots[a];
        const int b = first_above(crowd->within + a * octaves, a + 1, pick);
        const uint64_t places = next_word(state), dice = next_word(state);
        const int64_t i = (places >> 32) * crowd->slots[a] >> 32;
        int64_t j = (places & 0xFFFFFFFFu) * crowd->slots[b] >> 32;
        /* A particle stands for many, which meet one another too. Its neighbour stands in. */
        j = a == b && i == j ? (j ? j : crowd->count[a]) - 1 : j;
        if (i >= crowd->count[a] || j >= crowd->count[b] || (a == b && i == j))
            continue;
        const double large = crowd->size[a][i], small = crowd->size[b][j];
        if ((double)(int64_t)(dice >> 40) * 0x1p-24 >= pair_chance(rules, a, b, large, small))
            continue;

        /* The lighter side always takes part, and the heavier with the ratio of the weights. */
        const double group = rules->group[a * octaves + b];
        const double own = rules->weight[a] * group * group;
        const double draw = (double)(int64_t)(dice & 0xFFFFFFFFFFu) * 0x1p-40;
        const int grows = draw * own < rules->weight[b], dies = draw * rules->weight[b] < own;
        const double grown = large + group * small;
        const int c = octave_from_one(rules, grown);
        if (grows && c == a)
            crowd->size[a][i] = grown;
        if (grows && c != a) {
            const int later = a == b && j == crowd->count[a] - 1;
            expel(crowd, a, i);
            if (dies)
                expel(crowd, b, later ? i : j);
            if (!promote(rules, crowd, a, grown))
                return 0;
            fit_slots(rules, crowd, a);
            fit_slots(rules, crowd, c);
        } else if (dies)
            expel(crowd, b, j);
        fit_slots(rules, crowd, b);
    }
}

#endif
