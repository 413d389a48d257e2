/* An AMPL function library for the tests. It declares the start of the two structures of the
 * interface itself, so that it needs no header. */
#include <math.h>
#include <stdio.h>
#include <string.h>

typedef struct Exports Exports;

typedef struct {
    int count, numbers;
    int *places;
    double *x;
    const char **strings;
    double *gradient, *hessian;
    char *is_constant;
    void *information;
    Exports *exports;
    void *unused[2];
    char *error;
    void *memory;
} Arguments;

struct Exports {
    FILE *errors;
    void (*add)(const char *, double (*)(Arguments *), int, int, void *, Exports *);
    long date;
    void *printers[2];
    int (*format)(char *, const char *, ...);
    void *unused[5];
    void (*at_exit)(Exports *, void (*)(void *), void *);
    void (*at_reset)(Exports *, void (*)(void *), void *);
    void *(*allocate)(void *, size_t);
};

#ifndef SCALE
#define SCALE 3
#endif
static double scale = SCALE;

/* scale · x · y² · z³ */
static double monomial(Arguments *a) {
    double k = *(double *)a->information, x = a->x[0], y = a->x[1], z = a->x[2];
    if (a->gradient) {
        a->gradient[0] = k * y * y * z * z * z;
        a->gradient[1] = 2 * k * x * y * z * z * z;
        a->gradient[2] = a->is_constant && a->is_constant[2] ? NAN : 3 * k * x * y * y * z * z;
    }
    if (a->hessian) {
        double upper[] = {0, 2 * y * z * z * z, 2 * x * z * z * z,
                          3 * y * y * z * z, 6 * x * y * z * z, 6 * x * y * y * z};
        for (int i = 0; i < 6; i++) a->hessian[i] = k * upper[i];
    }
    return k * x * y * y * z * z * z;
}

/* The sum of the numbers' logarithms, each times the length of the last string before it. */
static double weighted_logs(Arguments *a) {
    double sum = 0, weight = 1;
    for (int i = 0; i < a->count; i++) {
        int j = a->places[i];
        if (j < 0) {
            weight = strlen(a->strings[-j - 1]);
            continue;
        }
        if (a->x[j] <= 0) {
            a->error = a->exports->allocate(a->memory, 80);
            a->exports->format(a->error, "no logarithm of %g", a->x[j]);
            return 0;
        }
        sum += weight * log(a->x[j]);
        if (a->gradient) a->gradient[j] = weight / a->x[j];
        if (a->hessian) a->hessian[j + j * (j + 1) / 2] = -weight / (a->x[j] * a->x[j]);
    }
    return sum;
}

static double cosh_without_hessian(Arguments *a) {
    if (a->hessian) a->error = "\"no second derivative";
    if (a->gradient) a->gradient[0] = sinh(a->x[0]);
    return cosh(a->x[0]);
}

static double cosh_without_gradient(Arguments *a) {
    a->error = "'no derivative";
    return cosh(a->x[0]);
}

static void forget(void *unused) {}

void funcadd_ASL(Exports *e) {
    e->add("monomial", monomial, 0, 3, &scale, e);
    e->add("weighted_logs", weighted_logs, 1, -2, 0, e);
    e->add("cosh_without_hessian", cosh_without_hessian, 0, 1, 0, e);
    e->add("cosh_without_gradient", cosh_without_gradient, 0, 1, 0, e);
    e->at_reset(e, forget, 0);
}
