/* Checking and releasing buffers whose items are doubles or 64-bit integers. */
#ifndef EQFREE_BUFFERS_H
#define EQFREE_BUFFERS_H

#include <Python.h>

#define WORDS(buffer) ((buffer).len / 8)

static inline int all_hold(const Py_buffer *buffers, int count, Py_ssize_t words)
{
    for (int i = 0; i < count; i++)
        if (WORDS(buffers[i]) != words)
            return 0;
    return 1;
}

/* Returns `valid`, and sets the exception if that is false. */
static inline int release(Py_buffer *buffers, int count, int valid)
{
    for (int i = 0; i < count; i++)
        PyBuffer_Release(&buffers[i]);
    if (!valid)
        PyErr_SetString(PyExc_ValueError,
                        "the C code got arrays of the wrong length, or values out of range");
    return valid;
}

#endif
