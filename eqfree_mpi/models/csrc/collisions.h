/* The collision terms of the sectional scheme. sectional/pivots.py has the method.
 *
 * A newborn particle of size t lies above some pivot a, at u = t/a - 1. Each of the ORDER pivots
 * around it gets a polynomial in u, over (1 + u)^3. So a parent's newborn in one interval act only
 * through the sums of rate * u^p / (1 + u)^3, and no share has to be stored.
 */
#ifndef EQFREE_COLLISIONS_H
#define EQFREE_COLLISIONS_H

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* The stencil of interval k starts at pivot k - BELOW. */
enum { ORDER = 8, BELOW = 3 };

/* Pivots are taken four at a time, and every instruction set gives the same bits. With eight, GCC
 * would pass each vector through memory on processors without AVX-512. */
enum { WIDE = 4 };
typedef double Wide __attribute__((vector_size(8 * WIDE), aligned(8), may_alias));
#define AT(pointer) (*(Wide *)(pointer))

#if defined(__x86_64__) && defined(__GLIBC__)
#define CLONED __attribute__((target_clones("avx2", "default")))
#else
#define CLONED
#endif

typedef struct {
    /* The unknowns are the pivots and any atoms, by ascending size. */
    int64_t count, pivots;
    const double *size, *kernel;
    const int64_t *place; /* of each pivot among the unknowns */
    /* By the rule (0 inside the grid, 1 at its ends), the pivot and the power of u. */
    const double (*shares)[ORDER][ORDER];
} Grid;

static inline int rule_of(const Grid *g, int64_t k)
{
    return k < BELOW || k + ORDER - BELOW > g->pivots;
}

/* The interval of this size, starting from interval k. The last pivot's has no end. */
static inline int64_t interval_of(const Grid *g, int64_t k, double size, double partner)
{
    while (k + 1 < g->pivots && g->size[g->place[k + 1]] - size <= partner)
        k++;
    return k;
}

/* What reaches the last pivot has left the grid. */
static inline void share_out(const Grid *g, int64_t k, const double *sums, double *to)
{
    const double(*shares)[ORDER] = g->shares[rule_of(g, k)];
    for (int m = 0; m < ORDER; m++) {
        double gain = 0;
        for (int p = 0; p < ORDER; p++)
            gain += shares[m][p] * sums[p];
        const int64_t target = k - BELOW + m;
        if (target + 1 == g->pivots)
            to[g->count] += gain * g->size[g->place[target]];
        else if (target >= 0 && target < g->pivots)
            to[g->place[target]] += gain;
    }
}

/* `change` has one more entry, for the mass that leaves the grid. */
CLONED static void collide(const Grid *g, const double *number, double *restrict change,
                           double (*restrict born)[ORDER])
{
    int64_t own = 0;
    for (int64_t i = 0; i < g->count; i++) {
        const double size = g->size[i], *kernel = g->kernel + i * g->count;
        own = interval_of(g, own, size, 0);
        for (int64_t j = 0, k = own; j <= i && number[i] != 0;) {
            k = interval_of(g, k, size, g->size[j]);
            const int leaves = k + 1 == g->pivots;
            const double pivot = g->size[g->place[k]], inverse = 1 / pivot, offset = size - pivot;
            const double reach = leaves ? INFINITY : g->size[g->place[k + 1]] - size;
            double sums[ORDER] = {0}, deaths = 0;
            if (!leaves && j + WIDE <= i && g->size[j + WIDE - 1] < reach) {
                Wide wide[ORDER] = {0}, lost = {0};
                for (; j + WIDE <= i && g->size[j + WIDE - 1] < reach; j += WIDE) {
                    const Wide rate = AT(kernel + j) * AT(number + j) * number[i];
                    const Wide u = (offset + AT(g->size + j)) * inverse;
                    Wide term = rate / ((1 + u) * (1 + u) * (1 + u));
                    AT(change + j) -= rate;
                    lost += rate;
                    for (int p = 0; p < ORDER; p++, term *= u)
                        wide[p] += term;
                }
                deaths = lost[0] + lost[1] + (lost[2] + lost[3]);
                for (int p = 0; p < ORDER; p++)
                    sums[p] = wide[p][0] + wide[p][1] + (wide[p][2] + wide[p][3]);
            }
            for (; j <= i && g->size[j] < reach; j++) {
                const double rate = kernel[j] * number[j] * number[i] * (j == i ? 0.5 : 1);
                const double u = (offset + g->size[j]) * inverse;
                double term = rate / ((1 + u) * (1 + u) * (1 + u));
                change[j] -= rate;
                deaths += rate;
                for (int p = 0; p < ORDER; p++, term *= u)
                    sums[p] += term;
                if (leaves)
                    change[g->count] += rate * (size + g->size[j]);
            }
            /* The parent's death all but cancels its own share, so they are joined first. */
            if (!leaves && g->place[k] == i)
                sums[0] = -3 * (sums[1] + sums[2]) - sums[3];
            else
                change[i] -= deaths;
            for (int p = 0; p < ORDER; p++)
                born[k][p] += sums[p];
        }
    }
    for (int64_t k = 0; k + 1 < g->pivots; k++)
        share_out(g, k, born[k], change);
}

typedef int64_t Lanes __attribute__((vector_size(8 * WIDE)));
static const Lanes LANES = {0, 1, 2, 3};
#define INLINED static inline __attribute__((always_inline))

/* Without atoms, u depends only on the distance between the parents' pivots. Parents are *near* if
 * the newborn leaves the interval of the larger. */
typedef struct {
    /* The length of each array: the pivots, and a vector more at each end. */
    int64_t length;
    /* The distances that are near; and for each, the pivots that the newborn passes. */
    int64_t near, *passed;
    /* By the distance: u; and u / (1 + u)^3, which is 0 unless the parents are far. */
    double *u, *far_term;
    /* Room for the rates at one distance, and for the sums. Those are on (power, interval), or
     * with atoms on (interval, power). */
    double *rate, *born;
} Workspace;

static inline int has_even_sizes(const Grid *g)
{
    return g->pivots == g->count && g->count >= ORDER;
}

static void free_workspace(Workspace *w)
{
    free(w->passed), free(w->born);
}

/* Returns 0 if memory has run out. */
static int prepare(const Grid *g, Workspace *w)
{
    const int64_t n = g->pivots, length = w->length = (n / WIDE + 3) * WIDE;
    /* Vectors that straddle two lines of the cache would be slow. */
    const size_t bytes = (ORDER + 3) * length * sizeof(double);
    w->passed = malloc(n * sizeof *w->passed), w->born = aligned_alloc(sizeof(Wide), bytes);
    if (!(w->passed && w->born))
        return 0;
    w->rate = memset(w->born + ORDER * length, 0, 3 * length * sizeof(double));
    w->u = w->rate + length + WIDE, w->far_term = w->u + length, w->near = 0;
    for (int64_t d = 0, k = n - 1; d < n && has_even_sizes(g); d++) {
        const double partner = g->size[0] * (g->size[0] / g->size[d]);
        while (k > 0 && g->size[k] - g->size[0] > partner)
            k--;
        const double u = w->u[d] = (g->size[0] - g->size[k] + partner) / g->size[k];
        w->far_term[d] = k ? 0 : u / ((1 + u) * (1 + u) * (1 + u));
        w->near += (w->passed[d] = k) > 0;
    }
    return 1;
}

/* The collisions between the pivots i and i - d that are near. */
INLINED void collide_near(const Grid *g, const Workspace *w, const double *restrict number,
                          double *restrict change)
{
    const int64_t n = g->count;
    double *restrict rate = w->rate;
    for (int64_t d = 0; d < w->near; d++) {
        const int64_t passed = w->passed[d], inside = n - 1 - passed;
        const double *restrict kernel = g->kernel - d, share = d ? 1 : 0.5, u = w->u[d];
        for (int64_t i = d; i < n; i++)
            change[i] -= rate[i] = share * kernel[i * (n + 1)] * number[i - d] * number[i];
        for (int64_t i = d; i < n; i++)
            change[i - d] -= rate[i];
        for (int64_t i = d > inside ? d : inside; i < n; i++)
            change[n] += rate[i] * (g->size[i] + g->size[i - d]), rate[i] = 0;
        for (int64_t i = d; i < inside; i += WIDE) {
            Wide term = AT(rate + i) * (1 / ((1 + u) * (1 + u) * (1 + u)));
            for (int p = 0; p < ORDER; p++, term *= u)
                AT(w->born + p * w->length + i + passed) += term;
        }
    }
}

/* The far ones, but for the deaths of the smaller partners, for a vector of larger ones at a time.
 * A vector may run into the next row of the kernel, and those lanes count for nothing. */
INLINED void collide_far(const Grid *g, const Workspace *w, const double *restrict number)
{
    const int64_t n = g->count;
    for (int64_t i = 0; i + 1 < n; i += WIDE) {
        Wide sums[ORDER] = {0}, own = {0};
        for (int64_t j = 0; j < i + WIDE - w->near && j + 1 < n; j++) {
            const Wide u = AT(w->u + i - j), square = u * u;
            Wide odd = AT(g->kernel + j * n + i) * number[j] * AT(w->far_term + i - j);
            for (int p = 1; p + 1 < ORDER; p += 2, odd *= square)
                sums[p] += odd, sums[p + 1] += odd * u;
            sums[ORDER - 1] += odd;
        }
        /* The parent's death all but cancels its own share, so they are joined first. */
        sums[0] = -3 * (sums[1] + sums[2]) - sums[3];
        for (int lane = 0; lane < WIDE && i + lane + 1 < n; lane++)
            own[lane] = number[i + lane];
        for (int p = 0; p < ORDER; p++)
            AT(w->born + p * w->length + i) = own * sums[p];
    }
}

/* Those deaths, for a vector of smaller partners at a time. A vector may run into the next row of
 * the kernel, where it is masked out; the last row has no collisions, and is not read. */
INLINED void sweep_up(const Grid *g, int64_t near, const double *restrict number,
                      double *restrict change)
{
    const int64_t n = g->count;
    for (int64_t j = 0; j + near + 1 < n; j += WIDE) {
        const double *kernel = g->kernel + j;
        Wide a = {0}, b = {0};
        int64_t i = j + near;
        for (; i + 1 < n && i < j + near + WIDE; i++)
            a += (Wide)((Lanes)AT(kernel + i * n) & (LANES <= i - near - j)) * number[i];
        for (; i + 2 < n; i += 2)
            a += AT(kernel + i * n) * number[i], b += AT(kernel + i * n + n) * number[i + 1];
        if (i + 1 < n)
            a += AT(kernel + i * n) * number[i];
        for (int lane = 0; lane < WIDE && j + lane < n; lane++)
            change[j + lane] -= (a + b)[lane] * number[j + lane];
    }
}

/* The same terms as `collide`, for a grid without atoms and a kernel that is symmetric. */
CLONED static void collide_evenly(const Grid *g, const Workspace *w, const double *restrict number,
                                  double *restrict change)
{
    const int64_t n = g->count, last = n - ORDER + BELOW;
    collide_far(g, w, number);
    collide_near(g, w, number, change);
    sweep_up(g, w->near, number, change);
    for (int64_t k = 0; k + 1 < n; k = k + 1 == BELOW ? last : k + 1) {
        double sums[ORDER];
        for (int p = 0; p < ORDER; p++)
            sums[p] = w->born[p * w->length + k];
        share_out(g, k, sums, change);
    }
    /* Each sum becomes the gain of one of the pivots around its interval. */
    for (int64_t k = 0; k < last; k += WIDE) {
        Wide gains[ORDER] = {0};
        for (int p = 0; p < ORDER; p++)
            for (int m = 0; m < ORDER; m++)
                gains[m] += g->shares[0][m][p] * AT(w->born + p * w->length + k);
        for (int m = 0; m < ORDER; m++)
            AT(w->born + m * w->length + k) = gains[m];
    }
    for (int m = 0; m < ORDER; m++)
        for (int64_t k = BELOW; k < last; k++)
            change[k - BELOW + m] += w->born[m * w->length + k];
}

static void find_change(const Grid *g, const Workspace *w, const double *number, double *change)
{
    memset(change, 0, (g->count + 1) * sizeof *change);
    memset(w->born, 0, ORDER * w->length * sizeof *w->born);
    if (has_even_sizes(g))
        collide_evenly(g, w, number, change);
    else
        collide(g, number, change, (double(*)[ORDER])w->born);
}

/* Row i of `slopes` is the derivative of `change` by number[i]. */
CLONED static void differentiate(const Grid *g, const double *number, double *slopes)
{
    int64_t own = 0;
    for (int64_t i = 0; i < g->count; i++) {
        const double size = g->size[i];
        own = interval_of(g, own, size, 0);
        for (int64_t j = 0, k = own; j <= i; j++) {
            k = interval_of(g, k, size, g->size[j]);
            const double pivot = g->size[g->place[k]], u = (size - pivot + g->size[j]) / pivot;
            const int leaves = k + 1 == g->pivots, stays = !leaves && g->place[k] == i;
            for (int side = 0; side <= (j < i); side++) {
                const double rate = g->kernel[i * g->count + j] * number[side ? i : j];
                double sums[ORDER], term = rate / ((1 + u) * (1 + u) * (1 + u));
                double *row = slopes + (side ? j : i) * (g->count + 1);
                for (int p = 0; p < ORDER; p++, term *= u)
                    sums[p] = term;
                row[j] -= rate;
                if (stays)
                    sums[0] = -3 * (sums[1] + sums[2]) - sums[3];
                else
                    row[i] -= rate;
                if (leaves)
                    row[g->count] += rate * (size + g->size[j]);
                else
                    share_out(g, k, sums, row);
            }
        }
    }
}

#endif
