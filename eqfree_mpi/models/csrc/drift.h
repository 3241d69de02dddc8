/* The steady growth of weighted particles by far smaller ones, in turns with their collisions.
 *
 * A large particle meets tiny ones too often to follow. So it takes a group of g at once, g^2 times
 * more seldom, which keeps the variance of its growth. That brings 1/g of the mean, and the rest
 * is the drift. Drift and collisions alternate as in Strang's splitting, which is of second order.
 */
#ifndef EQFREE_DRIFT_H
#define EQFREE_DRIFT_H

#include "weighted.h"

enum { MOST_TURNS = 100000 };

/* A value at each edge of each octave's cells. */
typedef double Table[MOST_OCTAVES][MOST_CELLS + 2];

typedef struct {
    /* ds/dt now and at the turn before, and the mass of the partners. */
    Table speed, earlier, mass;
} Drift;

/* The share by which a particle grows in this time, at its present rate. */
INLINE double growth(const Rules *rules, const Table speed, double size, double time)
{
    const double x = cell_of(size) * rules->cells * (1.0 / CELLS);
    const double *at = speed[octave_from_one(rules, size)] + (int)x;
    return time * (at[0] + (x - (int)x) * (at[1] - at[0])) / size;
}

INLINE double halfway(const Rules *rules, const Drift *drift, double size, double time)
{
    return size + size * growth(rules, drift->earlier, size, time / 2);
}

/* Finds the speeds halfway through this time. Returns the pace: a turn that is short beside one
 * over it changes neither a particle's size much, nor the partners that feed it. */
static double find_speeds(const Rules *rules, const Crowd *crowd, Drift *drift, double time)
{
    const int octaves = rules->octaves, side = rules->cells + 1;
    double loss[MOST_OCTAVES] = {0}, cube = 0;
    char has[MOST_OCTAVES] = {0};
    memcpy(drift->earlier, drift->speed, octaves * sizeof *drift->speed);
    memset(drift->speed, 0, octaves * sizeof *drift->speed);
    memset(drift->mass, 0, octaves * sizeof *drift->mass);
    for (int a = 0; a + 1 < octaves; a++) {
        for (int64_t i = 0; i < crowd->count[a]; i++) {
            const double size = halfway(rules, drift, crowd->size[a][i], time);
            const double x = cell_of(size) * rules->cells * (1.0 / CELLS);
            const int b = octave_from_one(rules, size), cell = (int)x;
            const double mass = rules->weight[a] * size, upper = (x - cell) * mass;
            drift->mass[b][cell] += mass - upper, drift->mass[b][cell + 1] += upper;
            has[b] = 1;
        }
        for (int b = 0; b < a; b++)
            loss[b] += rules->ceiling[a * octaves + b] * rules->weight[a] * (double)crowd->count[a];
    }
    for (int a = 1; a + 1 < octaves; a++) {
        if (!(has[a] || has[a - 1] || has[a + 1] || crowd->count[a]))
            continue;
        double *speed = drift->speed[a], fading = 0;
        for (int b = 0; b < a && rules->group[a - b] > 1; b++) {
            const double share = rules->ceiling[a * octaves + b] * (1 - 1 / rules->group[a - b]);
            const float *chance = rules->chance + (size_t)(a * (a + 1) / 2 + b) * side * side;
            double sum = 0;
            for (int i = 0; i < side && has[b]; i++) {
                sum = 0;
                for (int j = 0; j < side; j++)
                    sum += chance[i * side + j] * drift->mass[b][j];
                speed[i] += share * sum;
            }
            fading += share * sum * loss[b] * loss[b];
        }
        const double inverse = ldexp(0.5, -a), rate = fmax(2 * speed[0], speed[side - 1]) * inverse;
        cube = fmax(cube, rate * rate * rate + fading * inverse);
    }
    /* The library's cube root may round differently on another node. */
    int exponent;
    const double mantissa = frexp(cube, &exponent);
    double pace = ldexp(1, exponent / 3) * (mantissa > 0);
    for (int round = 0; round < 4 && pace > 0; round++)
        pace = (2 * pace + cube / (pace * pace)) / 3;
    return pace;
}

/* By the midpoint rule in log s. The largest go first, so that none moves twice. */
static int drift_crowd(const Rules *rules, Crowd *crowd, const Drift *drift, double time)
{
    for (int a = rules->octaves - 2; a > 0; a--) {
        const double end = ldexp(2, a);
        for (int64_t i = crowd->count[a] - 1; i >= 0; i--) {
            const double size = crowd->size[a][i];
            const double z = growth(rules, drift->speed, halfway(rules, drift, size, time), time);
            const double grown = size + size * z * (1 + z * (0.5 + z * (1.0 / 6)));
            crowd->size[a][i] = grown;
            if (grown >= end) {
                expel(crowd, a, i);
                if (!promote(rules, crowd, a, grown))
                    return 0;
            }
        }
    }
    return 1;
}

/* A turn lasts `stride` over the pace. Returns 0 if particles or turns have become too many. */
static int evolve_crowd(const Rules *rules, Crowd *crowd, Drift *drift, double time, double stride,
                        uint64_t *state)
{
    double pace = find_speeds(rules, crowd, drift, 0), last = 0;
    for (int turn = 0; turn < MOST_TURNS && pace < INFINITY; turn++) {
        double next = time / (floor(time * pace / stride) + 1);
        next = last > 0 ? fmin(next, 2 * last) : next;
        pace = find_speeds(rules, crowd, drift, (last + next) / 2);
        if (pace > 0 && !drift_crowd(rules, crowd, drift, (last + next) / 2))
            return 0;
        if (!(next > 0))
            return 1;
        if (!collide_crowd(rules, crowd, next, state))
            return 0;
        time -= next, last = next;
    }
    return 0;
}

#endif
