/* Python bindings of the sticky-particle kernel. sticky.py checks types and values;
 * this file checks that every buffer is long enough, and picks the instruction set. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "burst.h"

enum { MAX_BITS = 24 };

typedef void (*Runner)(const Burst *, uint64_t, double *);

static void run_portable(const Burst *burst, uint64_t key, double *share)
{
    run_realization(burst, key, share);
}

#if defined(__x86_64__)
__attribute__((target("avx2"))) static void run_avx2(const Burst *burst, uint64_t key,
                                                     double *share)
{
    run_realization(burst, key, share);
}
#endif

static Runner find_runner(const char *name)
{
#if defined(__x86_64__)
    if (strcmp(name, "avx2") == 0 && __builtin_cpu_supports("avx2"))
        return run_avx2;
#endif
    return strcmp(name, "portable") == 0 ? run_portable : NULL;
}

#define LENGTH(buffer, type) ((buffer).len / (Py_ssize_t)sizeof(type))

static int fill_quantiles(Quantiles *table, const Py_buffer *share, const Py_buffer *size)
{
    table->share = share->buf;
    table->size = size->buf;
    table->knots = (int)LENGTH(*share, double);
    if (table->knots < 1 || share->len != size->len)
        return 0;
    /* The shares index memory, so they are checked here. The comparisons also refuse NaN. */
    for (int knot = 1; knot < table->knots; knot++)
        if (!(table->share[knot] >= table->share[knot - 1]))
            return 0;
    return table->share[0] == 0.0 && table->share[table->knots - 1] <= 1.0;
}

static PyObject *finish(int valid, PyObject *result, Py_buffer *buffers, int count)
{
    for (int i = 0; i < count; i++)
        PyBuffer_Release(&buffers[i]);
    if (valid)
        return result;
    Py_XDECREF(result);
    PyErr_SetString(PyExc_ValueError,
                    "the kernel got arrays of the wrong length, an unknown instruction set, "
                    "or shares that do not rise from 0 to at most 1");
    return NULL;
}

static PyObject *supports(PyObject *self, PyObject *args)
{
    const char *name;
    if (!PyArg_ParseTuple(args, "s", &name))
        return NULL;
    return PyBool_FromLong(find_runner(name) != NULL);
}

static PyObject *lift(PyObject *self, PyObject *args)
{
    enum { SHARE, SIZE, SORTED, SIZES, GAPS, BUFFERS };
    Py_buffer b[BUFFERS];
    Quantiles table;
    unsigned long long key;
    int bits;
    if (!PyArg_ParseTuple(args, "y*y*diKw*w*w*", &b[SHARE], &b[SIZE], &table.mean_gap, &bits, &key,
                          &b[SORTED], &b[SIZES], &b[GAPS]))
        return NULL;
    const int valid = fill_quantiles(&table, &b[SHARE], &b[SIZE]) && bits >= 0 &&
                      bits <= MAX_BITS && LENGTH(b[SORTED], float) > (1 << bits) &&
                      LENGTH(b[SIZES], float) == (1 << bits) && b[GAPS].len == b[SIZES].len;
    if (valid) {
        int32_t scratch[BLOCK];
        const int32_t shocks = 1 << bits;
        const int count = shocks < BLOCK ? shocks : BLOCK;
        const Deck deck = prepare_deck(&table, bits, key, b[SORTED].buf);
        for (int32_t first = 0; first < shocks; first += count)
            deal(&deck, first, count, (float *)b[SIZES].buf + first, (float *)b[GAPS].buf + first,
                 scratch);
    }
    return finish(valid, Py_NewRef(Py_None), b, BUFFERS);
}

static PyObject *merge(PyObject *self, PyObject *args)
{
    enum { SIZES, GAPS, MEMORY, BUFFERS };
    Py_buffer b[BUFFERS];
    double time;
    int ring;
    Py_ssize_t begin = 0, end = 0;
    if (!PyArg_ParseTuple(args, "y*y*dpw*", &b[SIZES], &b[GAPS], &time, &ring, &b[MEMORY]))
        return NULL;
    const Py_ssize_t shocks = LENGTH(b[SIZES], double);
    const int valid =
        shocks > 0 && b[GAPS].len == b[SIZES].len && LENGTH(b[MEMORY], Cluster) > shocks;
    if (valid) {
        Py_BEGIN_ALLOW_THREADS
        const double *size = b[SIZES].buf, *gap = b[GAPS].buf;
        Cluster *memory = b[MEMORY].buf;
        Stack stack = empty_stack(memory);
        double flown[BLOCK];
        for (Py_ssize_t first = 0; first < shocks; first += BLOCK) {
            const Py_ssize_t count = shocks - first < BLOCK ? shocks - first : BLOCK;
            const double left = first ? size[first - 1] : ring ? size[shocks - 1] : 0.0;
            flown[0] = flown_gap(gap[first], left, size[first], time);
            for (Py_ssize_t i = 1; i < count; i++)
                flown[i] = flown_gap(gap[first + i], size[first + i - 1], size[first + i], time);
            add_shocks(&stack, size + first, flown, count);
        }
        if (ring)
            close_ring(&stack, stack.position);
        begin = stack.first - memory;
        end = stack.top + 1 - memory;
        Py_END_ALLOW_THREADS
    }
    return finish(valid, Py_BuildValue("nn", begin, end), b, BUFFERS);
}

static PyObject *burst(PyObject *self, PyObject *args)
{
    enum { SHARE, SIZE, EDGES, KEYS, SORTED, MEMORY, OUT, BUFFERS };
    Py_buffer b[BUFFERS];
    Burst job;
    const char *name;
    if (!PyArg_ParseTuple(args, "sy*y*ddy*iy*w*w*w*", &name, &b[SHARE], &b[SIZE],
                          &job.table.mean_gap, &job.time, &b[EDGES], &job.bits, &b[KEYS],
                          &b[SORTED], &b[MEMORY], &b[OUT]))
        return NULL;
    const Runner run = find_runner(name);
    const Py_ssize_t realizations = LENGTH(b[KEYS], uint64_t);
    job.edges = b[EDGES].buf;
    job.edge_count = (int)LENGTH(b[EDGES], double);
    job.sorted = b[SORTED].buf;
    job.memory = b[MEMORY].buf;
    const int valid = run && fill_quantiles(&job.table, &b[SHARE], &b[SIZE]) && job.bits >= 0 &&
                      job.bits <= MAX_BITS && LENGTH(b[SORTED], float) > (1 << job.bits) &&
                      LENGTH(b[MEMORY], Cluster) > (1 << job.bits) &&
                      LENGTH(b[OUT], double) == realizations * job.edge_count;
    if (valid) {
        Py_BEGIN_ALLOW_THREADS
        const uint64_t *keys = b[KEYS].buf;
        for (Py_ssize_t i = 0; i < realizations; i++)
            run(&job, keys[i], (double *)b[OUT].buf + i * job.edge_count);
        Py_END_ALLOW_THREADS
    }
    return finish(valid, Py_NewRef(Py_None), b, BUFFERS);
}

static PyMethodDef methods[] = {
    {"supports", supports, METH_VARARGS, "Whether this processor runs the named code path."},
    {"lift", lift, METH_VARARGS, "Draw the sizes and gaps of one realization."},
    {"merge", merge, METH_VARARGS, "Evolve given shocks; return the clusters' range in memory."},
    {"burst", burst, METH_VARARGS, "Lift, evolve and restrict one realization for each key."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "_kernel", NULL, -1, methods};

PyMODINIT_FUNC PyInit__kernel(void)
{
    return PyModule_Create(&module);
}
