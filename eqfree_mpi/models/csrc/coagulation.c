/* Python bindings of the stochastic coagulation. The callers check types and values; this file
 * checks what memory safety rests on. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "buffers.h"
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

static PyMethodDef methods[] = {
    {"run", run, METH_VARARGS, "Evolve the sizes in place, and return how many are left."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "_coagulation", NULL, -1, methods};

PyMODINIT_FUNC PyInit__coagulation(void)
{
    PyObject *made = PyModule_Create(&module);
    if (made && (PyModule_AddIntMacro(made, OCTAVES) || PyModule_AddIntMacro(made, UNIT_OCTAVE) ||
                 PyModule_AddIntMacro(made, CELLS)))
        Py_CLEAR(made);
    return made;
}
