/* Evolve: sticky particles, which are the entropy solution of Burgers' equation for
 * decreasing step data.
 *
 * A shock of size s moves at the mean of the velocities on its two sides, so in free
 * flight neighbours close in at (s + s')/2. The clusters at time t are the pools of the
 * weighted isotonic regression of the free-flight positions (Brenier and Grenier, 1998),
 * which one pass with a stack finds.
 */
#ifndef EQFREE_MERGE_H
#define EQFREE_MERGE_H

#include <stddef.h>

#include "lift.h"

/* The position of a cluster is moment / mass. Comparing cross products saves the division. */
typedef struct {
    double mass, moment;
} Cluster;

typedef struct {
    Cluster *first, *top; /* first[-1] is NaN, which overtakes nothing */
    double position;      /* the last shock's, in free flight */
} Stack;

INLINE int overtakes(Cluster left, Cluster right)
{
    return left.moment * right.mass >= right.moment * left.mass;
}

/* `memory` has room for one cluster more than there are shocks. */
INLINE Stack empty_stack(Cluster *memory)
{
    memory[0] = (Cluster){NAN, NAN};
    return (Stack){memory + 1, memory, 0.0};
}

INLINE Cluster *push(Cluster *top, Cluster next)
{
    while (overtakes(*top, next)) {
        next.mass += top->mass;
        next.moment += top->moment;
        top--;
    }
    *++top = next;
    return top;
}

/* What free flight leaves of the gap between two shocks. Negative if they have crossed. */
INLINE double flown_gap(double gap, double left_size, double right_size, double time)
{
    return gap - 0.5 * time * (left_size + right_size);
}

INLINE void add_shocks(Stack *stack, const double *size, const double *flown, ptrdiff_t count)
{
    Cluster *top = stack->top;
    double position = stack->position;
    for (ptrdiff_t i = 0; i < count; i++) {
        position += flown[i];
        top = push(top, (Cluster){size[i], size[i] * position});
    }
    stack->top = top;
    stack->position = position;
}

/* Join the ends into a ring of the given length, so that no shock is near a boundary. */
INLINE void close_ring(Stack *stack, double length)
{
    while (stack->first < stack->top) {
        Cluster wrapped = *stack->first;
        wrapped.moment += wrapped.mass * length;
        if (!overtakes(*stack->top, wrapped))
            break;
        *stack->first++ = (Cluster){NAN, NAN};
        stack->top = push(stack->top, wrapped);
    }
}

#endif
