/* CO, oxygen and an inert species on a well-mixed surface, by Gillespie's method in Anderson's
   "next reaction" form (2007). Each reaction has random numbers of its own, so runs from nearby
   states share much of their noise. */
#include <math.h>
#include <stdint.h>

enum { REACTIONS = 6 };

static double exponential(uint64_t *stream)
{
    *stream = *stream * 6364136223846793005u + 1442695040888963407u;
    return -logf(((float)(*stream >> 40) + 0.5f) * 0x1p-24f);
}

/* `count` holds the sites with CO, with oxygen and with the inert species. */
void evolve(double *count, double sites, double beta, double inert, double time, uint64_t *streams)
{
    static const double change[REACTIONS][3] = {{1, 0, 0},  {0, 2, 0}, {-1, -1, 0},
                                                {-1, 0, 0}, {0, 0, 1}, {0, 0, -1}};
    const double pairing = beta / (sites - 1), meeting = 4 / sites;
    double left[REACTIONS];
    for (int r = 0; r < REACTIONS; r++)
        left[r] = exponential(streams + r);
    for (;;) {
        const double empty = sites - count[0] - count[1] - count[2];
        const double rate[REACTIONS] = {1.6 * empty,
                                        pairing * empty * fabs(empty - 1),
                                        meeting * count[0] * count[1],
                                        0.04 * count[0],
                                        inert * empty,
                                        0.016 * count[2]};
        int next = 0;
        double wait = INFINITY;
        for (int r = 0; r < REACTIONS; r++) {
            const double own = left[r] / rate[r];
            next = own < wait ? r : next;
            wait = own < wait ? own : wait;
        }
        if ((time -= wait) < 0)
            return;
        for (int r = 0; r < REACTIONS; r++)
            left[r] -= rate[r] * wait;
        left[next] = exponential(streams + next);
        for (int k = 0; k < 3; k++)
            count[k] += change[next][k];
    }
}
