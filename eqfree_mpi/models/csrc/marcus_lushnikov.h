/* The Marcus-Lushnikov process: each pair of particles merges at the rate K(x, y).
 *
 * Particles are kept by octave of size. A pair of octaves is drawn by a ceiling of K over them,
 * and the pair of particles is accepted with the chance K / ceiling. Refused pairs take their time
 * too, so the process is exact. As K is homogeneous, that chance depends only on the distance of
 * the octaves and on the two mantissas, and one table serves any kernel.
 */
#ifndef EQFREE_MARCUS_LUSHNIKOV_H
#define EQFREE_MARCUS_LUSHNIKOV_H

#include <stdlib.h>

#include "lift.h"

/* Octave k holds the sizes from 2^(k - UNIT_OCTAVE). The table has CELLS cells to an octave. */
enum { OCTAVES = 96, UNIT_OCTAVE = 68, CELLS = 32 };

typedef struct {
    const double (*ceiling)[OCTAVES];
    /* By the distance of the octaves, the lower particle's mantissa and the higher's. */
    const double (*chance)[CELLS + 1][CELLS + 1];
} Kernel;

typedef struct {
    double *size[OCTAVES];
    int64_t count[OCTAVES], room[OCTAVES];
    /* The sum of the ceilings between one particle of each octave and all particles; and that
     * over all ordered pairs. Both are kept for the octaves from `low` to `high`. */
    double exposure[OCTAVES], total;
    int low, high;
} Box;

INLINE int octave_of(double size)
{
    uint64_t word;
    memcpy(&word, &size, sizeof word);
    return (int)(word >> 52) - 1023 + UNIT_OCTAVE;
}

/* The place of a size within its octave, in cells. */
INLINE double cell_of(double size)
{
    uint64_t word;
    memcpy(&word, &size, sizeof word);
    return (double)(int64_t)(word & 0x000FFFFFFFFFFFFFu) * (0x1p-52 * CELLS);
}

INLINE double fraction(uint64_t word)
{
    return (double)(int64_t)(word >> 11) * 0x1p-53;
}

/* Returns 0 if memory has run out. */
INLINE int append(double **sizes, int64_t *count, int64_t *room, double size)
{
    if (*count == *room) {
        const int64_t more = 2 * *room + 64;
        double *larger = realloc(*sizes, more * sizeof *larger);
        if (!larger)
            return 0;
        *sizes = larger, *room = more;
    }
    (*sizes)[(*count)++] = size;
    return 1;
}

INLINE int put(Box *box, int octave, double size)
{
    return append(box->size + octave, box->count + octave, box->room + octave, size);
}

INLINE void take(Box *box, int octave, int64_t place)
{
    box->size[octave][place] = box->size[octave][--box->count[octave]];
}

static void recount(Box *box, const Kernel *kernel)
{
    for (box->low = 0; !box->count[box->low];)
        box->low++;
    for (box->high = OCTAVES - 1; !box->count[box->high];)
        box->high--;
    memset(box->exposure, 0, sizeof box->exposure);
    for (int j = box->low; j <= box->high; j++)
        for (int i = box->low; i <= box->high; i++)
            box->exposure[i] += kernel->ceiling[j][i] * (double)box->count[j];
    box->total = 0;
    for (int i = box->low; i <= box->high; i++)
        box->total += box->exposure[i] * (double)box->count[i];
}

/* After particles of the octaves i and j have become one of the octave k. */
INLINE void update(Box *box, const Kernel *kernel, int i, int j, int k)
{
    /* The lowest octave may have held most of the rate, and its rounding errors would stay. */
    if (k > box->high || !box->count[box->low]) {
        recount(box, kernel);
        return;
    }
    const double *from = kernel->ceiling[i], *with = kernel->ceiling[j], *to = kernel->ceiling[k];
    double *restrict exposure = box->exposure;
    const double before = exposure[k] - exposure[i] - exposure[j];
    for (int octave = box->low, high = box->high; octave <= high; octave++)
        exposure[octave] += to[octave] - from[octave] - with[octave];
    box->total += before + (exposure[k] - exposure[i] - exposure[j]);
}

/* An octave, in proportion to count * weight. The search starts where most particles are. */
INLINE int draw_octave(const Box *box, const double *weight, double target)
{
    int octave = box->high;
    while (octave > box->low && (target -= (double)box->count[octave] * weight[octave]) >= 0)
        octave--;
    return octave;
}

INLINE double chance_of(const Kernel *kernel, int distance, double lower, double higher)
{
    const double x = cell_of(lower), y = cell_of(higher);
    const int row = (int)x, column = (int)y;
    const double *near = kernel->chance[distance][row] + column, *far = near + CELLS + 1;
    const double first = near[0] + (y - column) * (near[1] - near[0]);
    return first + (x - row) * (far[0] + (y - column) * (far[1] - far[0]) - first);
}

static int coagulate_box(Box *box, const Kernel *kernel, int64_t left, double time, uint64_t random)
{
    for (recount(box, kernel); left > 1 && box->total > 0;) {
        const uint64_t dice = next_word(&random), places = next_word(&random);
        const float wait = -portable_log(((float)(int32_t)(dice >> 41) + 0.5f) * 0x1p-23f);
        if ((time -= 2 * wait / box->total) < 0)
            break;
        const int one = draw_octave(box, box->exposure, fraction(next_word(&random)) * box->total);
        const int other = draw_octave(box, kernel->ceiling[one],
                                      fraction(next_word(&random)) * box->exposure[one]);
        const int i = one < other ? one : other, j = one + other - i;
        const int64_t p = (int64_t)((places >> 32) * (uint64_t)box->count[i] >> 32);
        const int64_t q = (int64_t)((places & 0xFFFFFFFFu) * (uint64_t)box->count[j] >> 32);
        if (i == j && p == q)
            continue;
        const double x = box->size[i][p], y = box->size[j][q];
        if (fraction(dice << 23) >= chance_of(kernel, j - i, x, y))
            continue;
        const int k = octave_of(x + y);
        if (k == j) {
            box->size[j][q] = x + y;
            take(box, i, p);
        } else {
            /* The later place first, as taking moves the octave's last particle. */
            take(box, p > q ? i : j, p > q ? p : q);
            take(box, p > q ? j : i, p > q ? q : p);
            if (!put(box, k, x + y))
                return 0;
        }
        update(box, kernel, i, j, k);
        left--;
    }
    return 1;
}

/* Evolves the sizes in place, in a unit volume. Each of them, and twice their sum, must lie in an
 * octave. Returns how many are left, or -1 if memory has run out. */
static int64_t coagulate(const Kernel *kernel, double *sizes, int64_t count, double time,
                         uint64_t key)
{
    Box box = {0};
    int sound = 1;
    for (int64_t i = 0; sound && i < count; i++)
        sound = put(&box, octave_of(sizes[i]), sizes[i]);
    sound = sound && coagulate_box(&box, kernel, count, time, key);
    count = 0;
    for (int octave = 0; octave < OCTAVES; octave++) {
        for (int64_t i = 0; i < box.count[octave]; i++)
            sizes[count++] = box.size[octave][i];
        free(box.size[octave]);
    }
    return sound ? count : -1;
}

#endif
