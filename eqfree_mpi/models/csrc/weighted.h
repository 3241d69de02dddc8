/* Coagulation of weighted particles. coagulation/weighted_twin.py is the same process, plainly.
 *
 * A particle stands for as many real ones as the weight of its octave. A pair of octaves is drawn
 * by a ceiling of its rate, and then a pair of particles, which is accepted with the chance that
 * the true rate gives. Refused pairs take their time too, so the ceilings leave no trace.
 */
#ifndef EQFREE_WEIGHTED_H
#define EQFREE_WEIGHTED_H

#include "marcus_lushnikov.h"

/* Octave k holds the sizes from 2^k. A particle in the last one has left the run. */
enum { MOST_OCTAVES = 256, LOOKUP_BITS = 6 };

typedef struct {
    int octaves, cells;
    /* K over its ceiling, on (larger octave, smaller octave, cells + 1, cells + 1). Only the pairs
     * of octaves with smaller <= larger are held. */
    const float *chance;
    /* The events of one pair of particles in unit time, at the ceiling, on (larger, smaller). */
    const double *rate;
    /* By octave; and the partners that are taken at once, by the distance of the octaves. */
    const double *weight, *group;
} Rules;

typedef struct {
    double *size[MOST_OCTAVES];
    /* Pairs are drawn among `slots` places of each octave, a few of which are empty. */
    int64_t count[MOST_OCTAVES], room[MOST_OCTAVES], slots[MOST_OCTAVES], total, most;
    /* Running sums of the rates: over the larger octaves, and for each over the smaller ones. The
     * latter are renewed only when they are needed. */
    double across[MOST_OCTAVES], exposure[MOST_OCTAVES], *within;
    char fresh[MOST_OCTAVES];
    /* The variance of log s that grouping has added, summed over the number and over the mass. */
    double blur[2];
} Crowd;

INLINE int octave_from_one(const Rules *rules, double size)
{
    const int octave = octave_of(size) - UNIT_OCTAVE;
    return octave < rules->octaves ? octave : rules->octaves - 1;
}

/* Returns 0 if the particles have become too many. */
INLINE int admit(Crowd *crowd, int octave, double size)
{
    if (crowd->count[octave] == crowd->room[octave]) {
        const int64_t room = 2 * crowd->room[octave] + 64;
        double *larger = realloc(crowd->size[octave], room * sizeof *larger);
        if (!larger)
            return 0;
        crowd->size[octave] = larger, crowd->room[octave] = room;
    }
    crowd->size[octave][crowd->count[octave]++] = size;
    return ++crowd->total < crowd->most;
}

INLINE void expel(Crowd *crowd, int octave, int64_t index)
{
    crowd->size[octave][index] = crowd->size[octave][--crowd->count[octave]];
    crowd->total--;
}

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

/* Particle k has the size at which `below`, the expected count of smaller ones, is k + a draw.
 * Between two knots 1/s is linear in that count. */
static int lift_crowd(const Rules *rules, Crowd *crowd, const double *knot, const double *below,
                      int64_t knots, double particles, uint64_t *state)
{
    double k = 0, place = fraction(next_word(state));
    for (int64_t cell = 0; cell + 1 < knots; cell++) {
        const double start = below[cell] * particles, end = below[cell + 1] * particles;
        if (!(place < end))
            continue;
        const double first = 1 / knot[cell], slope = (1 / knot[cell + 1] - first) / (end - start);
        const int octave = octave_from_one(rules, knot[cell]);
        for (; place < end; place = ++k + fraction(next_word(state))) {
            const double size = 1 / (first + (place - start) * slope);
            if (!admit(crowd, octave, size > knot[cell] ? size : knot[cell]))
                return 0;
        }
    }
    return 1;
}

static int collide_crowd(const Rules *rules, Crowd *crowd, double time, uint64_t *state)
{
    const int octaves = rules->octaves;
    for (int b = 0; b < octaves; b++)
        if (crowd->count[b])
            resize(rules, crowd, b);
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
        const int64_t j = (places & 0xFFFFFFFFu) * crowd->slots[b] >> 32;
        if (i >= crowd->count[a] || j >= crowd->count[b] || (a == b && i == j))
            continue;
        const double large = crowd->size[a][i], small = crowd->size[b][j];
        if ((double)(int64_t)(dice >> 40) * 0x1p-24 >= pair_chance(rules, a, b, large, small))
            continue;

        /* The lighter side always takes part, and the heavier with the ratio of the weights. */
        const double group = rules->group[a - b], own = rules->weight[a] * group;
        const double draw = (double)(int64_t)(dice & 0xFFFFFFFFFFu) * 0x1p-40;
        const int grows = draw * own < rules->weight[b], dies = draw * rules->weight[b] < own;
        const double grown = large + group * small;
        const int c = octave_from_one(rules, grown);
        if (grows && c == a)
            crowd->size[a][i] = grown;
        if (grows && group > 1) {
            const double added = own * (group - 1) * (small / large) * (small / large);
            crowd->blur[0] += added, crowd->blur[1] += added * large;
        }
        if (grows && c != a) {
            const int later = a == b && j == crowd->count[a] - 1;
            expel(crowd, a, i);
            if (dies)
                expel(crowd, b, later ? i : j);
            /* In its new octave it is split or thinned, to keep its expected number. */
            const double copies = rules->weight[a] / rules->weight[c] + fraction(next_word(state));
            for (double made = 1; made <= copies; made++)
                if (!admit(crowd, c, grown))
                    return 0;
            fit_slots(rules, crowd, a);
            fit_slots(rules, crowd, c);
        } else if (dies)
            expel(crowd, b, j);
        fit_slots(rules, crowd, b);
    }
}

/* Adds weight * s^power of each particle to its bin. Bin k ends at edge k; the last has no end. */
static void restrict_crowd(const Rules *rules, const Crowd *crowd, const double *edge,
                           int64_t edges, int power, double *bins)
{
    int64_t first[1 << LOOKUP_BITS], bin = 0;
    for (int a = 0; a < rules->octaves; a++) {
        for (int part = 0; part < 1 << LOOKUP_BITS && crowd->count[a]; part++) {
            const double start = ldexp(1 + part * (1.0 / (1 << LOOKUP_BITS)), a);
            while (bin < edges && edge[bin] < start)
                bin++;
            first[part] = bin;
        }
        for (int64_t i = 0; i < crowd->count[a]; i++) {
            const double size = crowd->size[a][i];
            const int part = (int)(cell_of(size) * ((1 << LOOKUP_BITS) / CELLS));
            int64_t k = first[octave_of(size) - UNIT_OCTAVE == a ? part : 0];
            while (k < edges && edge[k] < size)
                k++;
            bins[k] += rules->weight[a] * (power ? size : 1) * (power > 1 ? size : 1);
        }
    }
}

#endif
