/* The collision terms of the sectional scheme. sectional/pivots.py has the method.
 *
 * A newborn particle of size t lies above some pivot a, at u = t/a - 1. Each of the ORDER pivots
 * around it gets a polynomial in u, over (1 + u)^3. So a parent's newborn in one interval act only
 * through the sums of rate * u^p / (1 + u)^3, and no share has to be stored.
 */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <stdint.h>
#include <string.h>

#include "buffers.h"

/* The stencil of interval k starts at pivot k - BELOW. */
enum { ORDER = 8, BELOW = 3 };

/* Partners are taken four at a time. Every instruction set gives the same bits. */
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

static int is_sound(const Grid *g)
{
    for (int64_t k = 0; k < g->pivots; k++)
        if (g->place[k] < 0 || g->place[k] >= g->count)
            return 0;
    for (int64_t i = 0; i < g->count; i++)
        if (!(g->size[i] > 0 && g->size[i] < INFINITY))
            return 0;
    return g->pivots > 0;
}

static PyObject *terms(PyObject *self, PyObject *args)
{
    enum { SIZE, PLACE, KERNEL, SHARES, NUMBER, OUT, BUFFERS };
    Py_buffer b[BUFFERS];
    if (!PyArg_ParseTuple(args, "y*y*y*y*y*w*", &b[SIZE], &b[PLACE], &b[KERNEL], &b[SHARES],
                          &b[NUMBER], &b[OUT]))
        return NULL;
    const Grid g = {WORDS(b[SIZE]), WORDS(b[PLACE]), b[SIZE].buf,
                    b[KERNEL].buf,  b[PLACE].buf,    b[SHARES].buf};
    const int64_t width = g.count + 1, wanted = WORDS(b[OUT]);
    const int valid = WORDS(b[KERNEL]) == g.count * g.count && WORDS(b[NUMBER]) == width &&
                      WORDS(b[SHARES]) == 2 * ORDER * ORDER && is_sound(&g) &&
                      (wanted == width || wanted == width * width);
    double(*born)[ORDER] = valid ? calloc(g.pivots, sizeof *born) : NULL;
    if (born) {
        memset(b[OUT].buf, 0, b[OUT].len);
        if (wanted == width)
            collide(&g, b[NUMBER].buf, b[OUT].buf, born);
        else
            differentiate(&g, b[NUMBER].buf, b[OUT].buf);
    }
    const int done = born != NULL;
    free(born);
    if (!release(b, BUFFERS, valid))
        return NULL;
    return done ? Py_NewRef(Py_None) : PyErr_NoMemory();
}

static PyMethodDef methods[] = {
    {"terms", terms, METH_VARARGS, "Fill a vector with the change, or a matrix with its slopes."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "_pivots", NULL, -1, methods};

PyMODINIT_FUNC PyInit__pivots(void)
{
    return PyModule_Create(&module);
}
