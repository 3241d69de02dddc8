/* Bykov's CO oxidation on a well-mixed surface, by the chemical Langevin equation. */
#include <math.h>

enum { REACTIONS = 7 };

/* `share` holds the shares of the sites with oxygen, with CO and with the buffer. */
static void rates(const double *share, double q, double k, double *rate)
{
    const double x = share[0], y = share[1], z = 1 - x - y - share[2];
    const double own[] = {2.5 * z * z, x * x, q * z, 0.1 * y, 10 * x * y, 0.0675 * z,
                          0.0675 * k * share[2]};
    for (int r = 0; r < REACTIONS; r++)
        rate[r] = own[r];
}

static void advance(double *share, const double *rate, double step)
{
    share[0] += step * (2 * (rate[0] - rate[1]) - rate[4]);
    share[1] += step * (rate[2] - rate[3] - rate[4]);
    share[2] += step * (rate[5] - rate[6]);
}

void evolve(double *share, const double *kicks, int leaps, double step, double q, double k)
{
    for (int leap = 0; leap < leaps; leap++, kicks += REACTIONS) {
        double middle[] = {share[0], share[1], share[2]}, rate[REACTIONS];
        rates(share, q, k, rate);
        advance(middle, rate, step / 2);
        rates(middle, q, k, rate);
        for (int r = 0; r < REACTIONS; r++)
            rate[r] += sqrt(fabs(rate[r])) * kicks[r];
        advance(share, rate, step);
    }
}
