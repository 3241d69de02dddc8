/* A piecewise cubic at many points. Every rank does this for each call before it can start, and
 * in NumPy it takes a search and five gathers for each point. */
#ifndef EQFREE_CUBIC_H
#define EQFREE_CUBIC_H

#include <stddef.h>

typedef struct {
    double origin, value, slope, quadratic, cubic;
} Piece;

/* Piece k > 0 holds above its origin, up to and with the next one's. Piece 0 holds below them.
 * The search starts from the last point's piece, as the points mostly come in order. */
static void evaluate_cubic(const Piece *pieces, ptrdiff_t piece_count, const double *x,
                           ptrdiff_t count, double *y)
{
    const Piece *piece = pieces, *last = pieces + piece_count - 1;
    for (ptrdiff_t i = 0; i < count; i++) {
        while (piece < last && x[i] > piece[1].origin)
            piece++;
        while (piece > pieces && x[i] <= piece->origin)
            piece--;
        const double d = x[i] - piece->origin;
        y[i] = piece->value + d * (piece->slope + d * (piece->quadratic + d * piece->cubic));
    }
}

#endif
