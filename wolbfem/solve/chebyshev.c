/* A Chebyshev series in a sparse matrix X, applied to a vector by Clenshaw's recurrence.
 *
 * 2X is stored in slices of eight rows. Entries that lie along a diagonal form bands, which need no gather;
 * the others are padded to a rectangle. Each term is one pass that does the product and both vector updates.
 */
#include <string.h>

enum { SCATTER_FORWARD, INSERT_VALUES }; /* as in PETSc, whose headers a user may not have */

typedef double lanes __attribute__((vector_size(64), aligned(8)));

typedef struct {
    long rows, slices, length;  /* length: of each work vector, ghosts and padding included */
    const int *bands_end, *band_column;
    const lanes *band_value;
    const int *rest_end, *rest_column;
    const lanes *rest_value;
    double *input, *work[2];
    /* PETSc's ghosted Vec around each work vector, and VecGhostUpdateBegin and End. Null on a single rank. */
    void *ghosted[2];
    int (*begin_update)(void *, int, int), (*end_update)(void *, int, int);
} Matrix;

/* older = weight * input + scale * 2X newer - older */
static void term(const Matrix *m, double weight, double scale, const double *restrict newer, double *restrict older) {
    const lanes *input = (const lanes *)m->input, *band_value = m->band_value, *rest_value = m->rest_value;
    const int *bands_end = m->bands_end, *band_column = m->band_column;
    const int *rest_end = m->rest_end, *rest_column = m->rest_column;
    long band = 0, rest = 0;
    for (long slice = 0, slices = m->slices; slice < slices; slice++) {
        lanes sum = {0};
        for (; band < bands_end[slice]; band++) sum += band_value[band] * *(const lanes *)(newer + band_column[band]);
        for (; rest < rest_end[slice]; rest++) {
            const int *j = rest_column + 8 * rest;
            sum += rest_value[rest] * (lanes){newer[j[0]], newer[j[1]], newer[j[2]], newer[j[3]],
                                              newer[j[4]], newer[j[5]], newer[j[6]], newer[j[7]]};
        }
        lanes *result = (lanes *)older + slice;
        *result = weight * input[slice] + scale * sum - *result;
    }
}

/* Returns PETSc's error code. */
int apply_series(const Matrix *m, long degree, const double *weights, double *y) {
    if (m->rows) memcpy(m->input, y, sizeof(double) * m->rows);
    for (long i = 0; i < 8 * m->slices; i++) m->work[0][i] = weights[degree] * m->input[i];
    memset(m->work[1], 0, sizeof(double) * m->length);
    int newer = 0;
    for (long k = degree - 1; k >= 0; k--, newer = !newer) {
        if (m->ghosted[newer]) {
            int error = m->begin_update(m->ghosted[newer], INSERT_VALUES, SCATTER_FORWARD);
            if (error || (error = m->end_update(m->ghosted[newer], INSERT_VALUES, SCATTER_FORWARD))) return error;
        }
        term(m, weights[k], k ? 1.0 : 0.5, m->work[newer], m->work[!newer]);
    }
    if (m->rows) memcpy(y, m->work[newer], sizeof(double) * m->rows);
    return 0;
}
