/* The hepatitis C model of Nyberg et al. (2015) for deSolve, which PopED's side of poped_peer.py integrates. */
#include <math.h>

static struct { double ka, ke, V, EC50, n, delta, c; } p;

void take_parameters(void (*copy)(int *, double *))
{
    int count = 7;
    copy(&count, (double *)&p);
}

void rates(int *states, double *t, double *x, double *rate, double *outputs, int *options)
{
    double depot = x[0], drug = x[1], healthy = x[2], infected = x[3], virus = x[4];
    double infection = 1e-7 * healthy * virus;
    rate[0] = 180 * (fmod(*t, 7) < 1) - p.ka * depot;
    rate[1] = p.ka * depot - p.ke * drug;
    rate[2] = 20000 - infection - 0.001 * healthy;
    rate[3] = infection - p.delta * infected;
    rate[4] = 100 * infected / (1 + pow(drug / p.V / p.EC50, p.n)) - p.c * virus;
}
