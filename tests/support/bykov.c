/* Bykov's CO oxidation on a well-mixed surface, by Anderson's next reaction method. Each reaction
   has random numbers of its own, so runs from nearby states share much of their noise. */
#include <math.h>
#include <stdint.h>

enum { REACTIONS = 7 };

static double exponential(uint64_t *state)
{
    *state = *state * 6364136223846793005u + 1442695040888963407u;
    return -log(((double)(*state >> 11) + 0.5) * 0x1p-53);
}

/* `count` holds the sites with oxygen, with CO and with the buffer. */
void evolve(double *count, double sites, double q, double k, double time, uint64_t seed)
{
    static const double change[REACTIONS][3] = {{2, 0, 0},   {-2, 0, 0}, {0, 1, 0}, {0, -1, 0},
                                                {-1, -1, 0}, {0, 0, 1},  {0, 0, -1}};
    uint64_t stream[REACTIONS];
    double left[REACTIONS];
    for (int r = 0; r < REACTIONS; r++) {
        seed = (seed ^ (seed >> 29)) * 0xD6E8FEB86659FD93u + 1;
        stream[r] = seed;
        left[r] = exponential(stream + r);
    }
    for (;;) {
        const double x = count[0], y = count[1], z = sites - x - y - count[2];
        const double rate[REACTIONS] = {2.5 / sites * z * fabs(z - 1),
                                        1 / sites * x * fabs(x - 1),
                                        q * z,
                                        0.1 * y,
                                        10 / sites * x * y,
                                        0.0675 * z,
                                        0.0675 * k * count[2]};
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
        left[next] = exponential(stream + next);
        for (int c = 0; c < 3; c++)
            count[c] += change[next][c];
    }
}
