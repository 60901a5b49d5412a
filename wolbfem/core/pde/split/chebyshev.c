/* A Chebyshev series in a sparse matrix X, applied in place by Clenshaw's recurrence.
 *
 * Each term is one pass that does the product and both vector updates. The rows are cut into chunks so long that each
 * refers only to itself and its two neighbours. A chunk can then take its next term as soon as they have caught up, so
 * several terms are done while it is still in the cache. stencils.py describes the storage.
 *
 * chebyshev.py puts one_run.c or many_runs.c in place of the mark below. It supplies the type Irregular, LANES (the
 * numbers at a node), and the functions `stencil_rows` and `irregular_rows`.
 */

enum { SCATTER_FORWARD, INSERT_VALUES }; /* as in PETSc, whose headers a user may not have */
enum { DEPTH = 16 };                     /* terms in one sweep through the chunks, which must all fit in the cache */

enum { INNER = 1, OUTER = 2, BOTH };      /* a chunk's rows that need no ghosts, and those that do */

typedef struct {
    int row, stencil, irregular, gap; /* the first of each; a last chunk marks the end */
    int distance;                     /* in chunks, from one on the border: the terms it can take with no exchange */
} Chunk;

typedef struct {
    int row, end, width;
    int stride; /* from the values of one offset to those of the next: 1 if it is even */
    int first_offset, first_value;
} Stencil;

/* out = weight * input + factor * 2X newer - older. `out` may be `input` or `older`, but never `newer`. */
typedef struct {
    real weight[LINE], factor[LINE];
    const real *input, *newer, *older;
    const real *diagonal; /* null, or what each lane adds to that of 2X */
    real *out;
} Term;

enum { MOST_IN_REGISTERS = 7 }; /* entries of a row: those of a lattice in 2D, and of a grid in 3D */

/* ROWS */

typedef struct {
    long chunk_count;
    const Chunk *chunks;
    const int *by_distance;
    const Stencil *stencils;
    const int *offsets;
    const int *gaps; /* the irregular rows that a stencil runs over */
    const int *needs_ghosts; /* for each irregular row, or group of rows */
    const real *values;
    real *kept;        /* room for a number at each of the gaps */
    const real *scale; /* null, or the series is applied to scale * y and the result divided by it */
    const real *diagonal;
    real *work[2];
    /* PETSc's ghosted Vec around each work vector, and VecGhostUpdateBegin and End. Null on a single rank. */
    void *ghosted[2];
    int (*begin_update)(void *, int, int), (*end_update)(void *, int, int);
    Irregular irregular;
} Matrix;

typedef struct {
    long degree;
    const real *weights; /* LANES for each term */
    real *y;
    int is_copied; /* into work[0], for the first product: y has no room for ghosts, and a lone term overwrites it */
} Series;

/* Term number `done`. The recurrence starts from multiples of y, so the first two terms read y in their place. */
static Term term_of(const Matrix *m, const Series *s, long done) {
    const int is_last = done == s->degree - 1;
    Term t = {.input = s->y, .diagonal = m->diagonal};
    t.newer = done || s->is_copied ? m->work[done % 2] : s->y;
    t.older = done > 1 ? m->work[!(done % 2)] : s->y;
    t.out = is_last ? s->y : m->work[!(done % 2)];
    for (int lane = 0; lane < LANES; lane++) {
        const real *weights = s->weights + lane, highest = weights[LANES * s->degree];
        t.weight[lane] = weights[LANES * (s->degree - 1 - done)] + (done == 0 ? 1 : done == 1 ? 1 - highest : 0);
        t.factor[lane] = (is_last ? 0.5 : 1) * (done ? 1 : highest);
    }
    return t;
}

static void begin_chunk(const Matrix *m, const Series *s, const Chunk *chunk) {
    const long start = LANES * (long)chunk->row, end = LANES * (long)chunk[1].row;
    if (m->scale) for (long i = start; i < end; i += WIDTH) AT(s->y + i) *= AT(m->scale + i);
    if (s->is_copied) memcpy(m->work[0] + start, s->y + start, sizeof(real) * (end - start));
}

static void take_term(const Matrix *m, const Series *s, const Term *t, const Chunk *chunk, int part) {
    const long owned = m->chunks[m->chunk_count].row;
    for (long gap = chunk->gap; gap < chunk[1].gap; gap++) m->kept[gap] = t->out[m->gaps[gap]];
    for (const Stencil *stencil = m->stencils + chunk->stencil; stencil < m->stencils + chunk[1].stencil; stencil++) {
        const int *offsets = m->offsets + stencil->first_offset;
        if (part & (stencil->width && stencil->end + offsets[stencil->width - 1] > owned ? OUTER : INNER))
            stencil_rows(stencil, offsets, m->values + stencil->first_value, t);
    }
    for (long gap = chunk->gap; gap < chunk[1].gap; gap++) t->out[m->gaps[gap]] = m->kept[gap];
    for (long first = chunk->irregular, last = chunk[1].irregular, end; first < last; first = end) {
        for (end = part == BOTH ? last : first; end < last && m->needs_ghosts[end] == m->needs_ghosts[first];) end++;
        if (part & (m->needs_ghosts[first] ? OUTER : INNER)) irregular_rows(&m->irregular, first, end, t);
    }
    if (m->scale && t->out == s->y && part & OUTER)
        for (long i = LANES * (long)chunk->row; i < LANES * (long)chunk[1].row; i += WIDTH)
            AT(s->y + i) /= AT(m->scale + i);
}

/* Takes the chunks whose distance lies in a range through their next term, after `k` exchanges. */
static void catch_up(const Matrix *m, const Series *s, const Term *terms, long k, long nearest, long end, int part) {
    for (long i = 0; i < m->chunk_count; i++) {
        const Chunk *chunk = m->chunks + m->by_distance[i];
        if (chunk->distance >= end) break;
        if (chunk->distance >= nearest) take_term(m, s, terms + chunk->distance + k, chunk, part);
    }
}

/* Takes every chunk from term `done` through `depth` more. Returns PETSc's error code.
 *
 * The chunks near the border with other ranks lag behind, and gain a term with each exchange. An exchange begins as soon
 * as the chunks on the border are ready, and ends only when no row can go on without it.
 */
static int sweep(const Matrix *m, const Series *s, long done, long depth) {
    Term terms[DEPTH];
    for (long k = 0; k < depth; k++) terms[k] = term_of(m, s, done + k);
    for (long i = 0; !done && i < m->chunk_count && !m->chunks[m->by_distance[i]].distance; i++)
        begin_chunk(m, s, m->chunks + m->by_distance[i]);
    int error = m->ghosted[0] ? m->begin_update(m->ghosted[done % 2], INSERT_VALUES, SCATTER_FORWARD) : 0;
    for (long front = -1; front < m->chunk_count + depth - 1; front++) {
        if (!done && front + 1 < m->chunk_count && m->chunks[front + 1].distance)
            begin_chunk(m, s, m->chunks + front + 1);
        for (long k = 0, c = front; k < depth && c >= 0; k++, c--)
            if (c < m->chunk_count && k < m->chunks[c].distance) take_term(m, s, terms + k, m->chunks + c, BOTH);
    }
    for (long k = 0; k < depth && m->ghosted[0] && !error; k++) {
        catch_up(m, s, terms, k, 0, 1, INNER);
        if ((error = m->end_update(m->ghosted[(done + k) % 2], INSERT_VALUES, SCATTER_FORWARD))) break;
        catch_up(m, s, terms, k, 0, 1, OUTER);
        if (k + 1 < depth) error = m->begin_update(m->ghosted[(done + k + 1) % 2], INSERT_VALUES, SCATTER_FORWARD);
        catch_up(m, s, terms, k, 1, depth - k, BOTH);
    }
    return error;
}

int apply_series(const Matrix *m, long degree, const real *weights, real *y) {
    const Series series = {degree, weights, y, m->ghosted[0] || degree == 1};
    int error = 0;
    BEGIN_FLUSHING;
    for (long done = 0; done < degree && !error; done += DEPTH)
        error = sweep(m, &series, done, degree - done < DEPTH ? degree - done : DEPTH);
    END_FLUSHING;
    return error;
}
