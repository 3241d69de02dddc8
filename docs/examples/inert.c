/* The surface of inert.py. The number of each event in a leap is its mean, plus a normal kick. */
#include <math.h>

enum { EVENTS = 6 };

/* `share` holds the shares of the sites with CO, with oxygen and with the inert species. */
static void rates(const double *share, double beta, double mu, double *rate)
{
    const double empty = 1 - share[0] - share[1] - share[2];
    rate[0] = 1.6 * empty;             /* CO lands */
    rate[1] = beta * empty * empty;    /* oxygen lands on two sites */
    rate[2] = mu * empty;              /* the inert species lands */
    rate[3] = 4 * share[0] * share[1]; /* CO and oxygen react, and leave */
    rate[4] = 0.04 * share[0];         /* CO leaves */
    rate[5] = 0.016 * share[2];        /* the inert species leaves */
}

static void advance(double *share, const double *rate, double step)
{
    share[0] += step * (rate[0] - rate[3] - rate[4]);
    share[1] += step * (2 * rate[1] - rate[3]);
    share[2] += step * (rate[2] - rate[5]);
}

void evolve(double *share, const double *kicks, int leaps, double step, double beta, double mu)
{
    for (int leap = 0; leap < leaps; leap++, kicks += EVENTS) {
        /* The rates at the middle of a leap make its error one of second order. */
        double middle[] = {share[0], share[1], share[2]}, rate[EVENTS];
        rates(share, beta, mu, rate);
        advance(middle, rate, step / 2);
        rates(middle, beta, mu, rate);
        for (int event = 0; event < EVENTS; event++)
            rate[event] += sqrt(fabs(rate[event])) * kicks[event];
        advance(share, rate, step);
    }
}
