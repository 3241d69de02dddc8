/* Python bindings of the stochastic coagulation. The callers check types and values; this file
 * checks what memory safety rests on. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "buffers.h"
#include "drift.h"
#include "marcus_lushnikov.h"

static int within_octaves(const double *sizes, int64_t count)
{
    double sum = 0;
    for (int64_t i = 0; i < count; i++) {
        if (!(sizes[i] > 0) || octave_of(sizes[i]) < 0)
            return 0;
        sum += sizes[i];
    }
    return count > 0 && count <= INT32_MAX && octave_of(2 * sum) < OCTAVES;
}

static PyObject *run(PyObject *self, PyObject *args)
{
    enum { CEILING, CHANCE, SIZES, BUFFERS };
    Py_buffer b[BUFFERS];
    double time;
    unsigned long long key;
    if (!PyArg_ParseTuple(args, "y*y*w*dK", &b[CEILING], &b[CHANCE], &b[SIZES], &time, &key))
        return NULL;
    const Kernel kernel = {b[CEILING].buf, b[CHANCE].buf};
    int64_t count = WORDS(b[SIZES]);
    const int valid = WORDS(b[CEILING]) == OCTAVES * OCTAVES &&
                      WORDS(b[CHANCE]) == OCTAVES * (CELLS + 1) * (CELLS + 1) &&
                      within_octaves(b[SIZES].buf, count) && isfinite(time);
    if (valid) {
        Py_BEGIN_ALLOW_THREADS
        count = coagulate(&kernel, b[SIZES].buf, count, time, key);
        Py_END_ALLOW_THREADS
    }
    if (!release(b, BUFFERS, valid))
        return NULL;
    return count < 0 ? PyErr_NoMemory() : PyLong_FromLongLong(count);
}

static int ascend_from_one(const Py_buffer *buffer)
{
    const double *size = buffer->buf;
    for (Py_ssize_t k = 0; k < WORDS(*buffer); k++)
        if (!(size[k] >= (k ? size[k - 1] : 1) && size[k] < 0x1p300))
            return 0;
    return 1;
}

static int all_positive(const Py_buffer *buffer)
{
    const double *value = buffer->buf;
    for (Py_ssize_t k = 0; k < WORDS(*buffer); k++)
        if (!(value[k] > 0 && value[k] < INFINITY))
            return 0;
    return 1;
}

static PyObject *burst(PyObject *self, PyObject *args)
{
    enum { CHANCE, CEILING, RATE, WEIGHT, GROUP, KNOTS, BELOW, EDGES, BINS, BUFFERS };
    Py_buffer b[BUFFERS];
    int cells, power;
    long long particles, most;
    double time, stride;
    unsigned long long key;
    if (!PyArg_ParseTuple(args, "y*y*y*y*y*y*y*y*w*iiLLddK", &b[CHANCE], &b[CEILING], &b[RATE],
                          &b[WEIGHT], &b[GROUP], &b[KNOTS], &b[BELOW], &b[EDGES], &b[BINS], &cells,
                          &power, &particles, &most, &time, &stride, &key))
        return NULL;
    const Py_ssize_t n = WORDS(b[WEIGHT]);
    const Rules rules = {(int)n, cells, b[CHANCE].buf, b[CEILING].buf, b[RATE].buf,
                         b[WEIGHT].buf, b[GROUP].buf};
    const int valid = n > 0 && n <= MOST_OCTAVES && cells > 0 && cells <= MOST_CELLS &&
                      b[CHANCE].len == n * (n + 1) * 2 * (cells + 1) * (cells + 1) &&
                      WORDS(b[RATE]) == n * n && WORDS(b[CEILING]) == n * n && WORDS(b[GROUP]) == n * n &&
                      WORDS(b[BELOW]) == WORDS(b[KNOTS]) && WORDS(b[BINS]) == WORDS(b[EDGES]) + 1 &&
                      ascend_from_one(&b[KNOTS]) && all_positive(&b[WEIGHT]) &&
                      all_positive(&b[GROUP]) && most <= INT32_MAX && isfinite(time) && stride > 0;
    int done = 0;
    Crowd *crowd = valid ? calloc(1, sizeof *crowd) : NULL;
    Drift *drift = valid ? calloc(1, sizeof *drift) : NULL;
    if (crowd && drift && (crowd->within = malloc(n * n * sizeof(double)))) {
        uint64_t state = key;
        crowd->most = most;
        Py_BEGIN_ALLOW_THREADS
        if (lift_crowd(&rules, crowd, b[KNOTS].buf, b[BELOW].buf, WORDS(b[KNOTS]), particles, &state) &&
            evolve_crowd(&rules, crowd, drift, time, stride, &state)) {
            restrict_crowd(&rules, crowd, b[EDGES].buf, WORDS(b[EDGES]), power, b[BINS].buf);
            done = 1;
        }
        Py_END_ALLOW_THREADS
        for (int a = 0; a < n; a++)
            free(crowd->size[a]);
        free(crowd->within);
    }
    free(crowd);
    free(drift);
    return release(b, BUFFERS, valid) ? PyBool_FromLong(done) : NULL;
}

static PyMethodDef methods[] = {
    {"burst", burst, METH_VARARGS, "Lift, evolve and bin weighted particles. False if too many."},
    {"run", run, METH_VARARGS, "Evolve the sizes in place, and return how many are left."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "_coagulation", NULL, -1, methods};

PyMODINIT_FUNC PyInit__coagulation(void)
{
    PyObject *made = PyModule_Create(&module);
    if (made && (PyModule_AddIntMacro(made, OCTAVES) || PyModule_AddIntMacro(made, UNIT_OCTAVE) ||
                 PyModule_AddIntMacro(made, CELLS) || PyModule_AddIntMacro(made, MOST_OCTAVES) ||
                 PyModule_AddIntMacro(made, MOST_CELLS)))
        Py_CLEAR(made);
    return made;
}
