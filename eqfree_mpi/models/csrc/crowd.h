/* Weighted particles, kept by octave of size: their lift and their restriction.
 *
 * A particle stands for as many real ones as the weight of its octave.
 */
#ifndef EQFREE_CROWD_H
#define EQFREE_CROWD_H

#include "marcus_lushnikov.h"

/* Octave k holds the sizes from 2^k. A particle in the last one has left the run. */
enum { MOST_OCTAVES = 256, MOST_CELLS = 32, LOOKUP_BITS = 6 };

typedef struct {
    int octaves, cells;
    /* K over its ceiling, on (larger octave, smaller octave, cells + 1, cells + 1). Only the pairs
     * of octaves with smaller <= larger are held. */
    const float *chance;
    /* On (larger, smaller): the ceiling, and the events of one pair in unit time at that. */
    const double *ceiling, *rate;
    /* By octave; and on (larger, smaller), the partners that are taken at once. */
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
    /* The fraction of a particle that each octave has yet to get. */
    double owed[MOST_OCTAVES];
} Crowd;

INLINE int octave_from_one(const Rules *rules, double size)
{
    const int octave = octave_of(size) - UNIT_OCTAVE;
    return octave < rules->octaves ? octave : rules->octaves - 1;
}

/* Returns 0 if the particles have become too many. */
INLINE int admit(Crowd *crowd, int octave, double size)
{
    return append(crowd->size + octave, crowd->count + octave, crowd->room + octave, size) &&
           ++crowd->total < crowd->most;
}

INLINE void expel(Crowd *crowd, int octave, int64_t index)
{
    crowd->size[octave][index] = crowd->size[octave][--crowd->count[octave]];
    crowd->total--;
}

/* A particle that has grown out of an octave is split or thinned, to keep its expected number.
 * The fraction that is left over goes to the next one, which takes out most of the noise. */
INLINE int promote(const Rules *rules, Crowd *crowd, int from, double size)
{
    const int to = octave_from_one(rules, size);
    for (crowd->owed[to] += rules->weight[from] / rules->weight[to]; crowd->owed[to] >= 1;
         crowd->owed[to]--)
        if (!admit(crowd, to, size))
            return 0;
    return 1;
}

/* Particle k has the size at which `below`, the expected count of smaller ones, is k + a draw.
 * Between two knots 1/s is linear in that count. */
static int lift_crowd(const Rules *rules, Crowd *crowd, const double *knot, const double *below,
                      int64_t knots, double particles, uint64_t *state)
{
    for (int a = 0; a < rules->octaves; a++)
        crowd->owed[a] = fraction(next_word(state));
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
