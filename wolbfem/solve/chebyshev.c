/* A Chebyshev series in a sparse matrix X, applied to a vector by Clenshaw's recurrence.
 *
 * 2X is stored in slices of eight rows. Entries that lie along a diagonal form bands, which need no gather;
 * the others are padded to a rectangle. On a grid most slices are alike: equal bands are stored once, and a run of
 * equal slices keeps them in registers. Each term is one pass that does the product and both vector updates.
 */
#include <string.h>

enum { SCATTER_FORWARD, INSERT_VALUES }; /* as in PETSc, whose headers a user may not have */

typedef double lanes __attribute__((vector_size(64), aligned(8)));
#define AT(address) (*(lanes *)(address))

typedef struct { int slices, bands, width; } Run; /* width: of the rectangle; a run that has one is a single slice */
typedef struct { int offset, value; } Band;       /* from the slice's first row, and into band_value */

typedef struct {
    long rows, run_count, length; /* length: of each work vector, ghosts and padding included */
    const Run *runs;
    const Band *bands;
    const lanes *band_value;
    const int *rest_column;
    const lanes *rest_value;
    double *input, *work[2];
    /* PETSc's ghosted Vec around each work vector, and VecGhostUpdateBegin and End. Null on a single rank. */
    void *ghosted[2];
    int (*begin_update)(void *, int, int), (*end_update)(void *, int, int);
} Matrix;

#define STENCIL(BANDS) \
    { \
        lanes value[BANDS]; \
        long offset[BANDS]; \
        for (int b = 0; b < BANDS; b++) value[b] = band_value[band[b].value], offset[b] = band[b].offset; \
        for (long end = row + 8 * run->slices; row < end; row += 8) { \
            lanes sum = {0}; \
            for (int b = 0; b < BANDS; b++) sum += value[b] * AT(newer + row + offset[b]); \
            AT(older + row) = weight * AT(input + row) + scale * sum - AT(older + row); \
        } \
    }

/* older = weight * input + scale * 2X newer - older */
static void term(const Matrix *m, double weight, double scale, const double *restrict newer, double *restrict older) {
    const lanes *band_value = m->band_value, *rest_value = m->rest_value;
    const double *input = m->input;
    const int *j = m->rest_column;
    const Band *band = m->bands;
    long row = 0;
    for (const Run *run = m->runs, *last = run + m->run_count; run < last; band += run++->bands) {
        if (run->slices > 1 && run->bands == 5) STENCIL(5)
        else if (run->slices > 1 && run->bands == 7) STENCIL(7)
        else for (long end = row + 8 * run->slices; row < end; row += 8) {
            lanes sum = {0};
            for (int b = 0; b < run->bands; b++) sum += band_value[band[b].value] * AT(newer + row + band[b].offset);
            for (int k = 0; k < run->width; k++, j += 8)
                sum += *rest_value++ * (lanes){newer[j[0]], newer[j[1]], newer[j[2]], newer[j[3]],
                                               newer[j[4]], newer[j[5]], newer[j[6]], newer[j[7]]};
            AT(older + row) = weight * AT(input + row) + scale * sum - AT(older + row);
        }
    }
}

/* Returns PETSc's error code. */
int apply_series(const Matrix *m, long degree, const double *weights, double *y) {
    if (m->rows) memcpy(m->input, y, sizeof(double) * m->rows);
    for (long i = 0; i < m->rows; i++) m->work[0][i] = weights[degree] * m->input[i];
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
