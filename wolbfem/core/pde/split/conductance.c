/* What the derivatives of q·p(X)y by the conductances need, for one run. This text follows chebyshev.c.
 *
 * The recurrence for T_k(X) y is run forward, and its adjoint backward from q. conductance.py has the formulas.
 */

/* out = weight * input + factor * 2X newer - older, for all rows. Returns PETSc's error code. */
static int product(const Matrix *m, real weight, const real *input, real factor, const real *newer, const real *older,
                   real *out) {
    Term t = {{weight}, {factor}, input, newer, older, 0, out};
    if (m->ghosted[0]) {
        t.newer = memcpy(m->work[0], newer, sizeof(real) * m->chunks[m->chunk_count].row);
        int error = m->begin_update(m->ghosted[0], INSERT_VALUES, SCATTER_FORWARD);
        if (error || (error = m->end_update(m->ghosted[0], INSERT_VALUES, SCATTER_FORWARD))) return error;
    }
    for (long c = 0; c < m->chunk_count; c++) take_term(m, 0, &t, m->chunks + c, BOTH);
    return 0;
}

#define NODES for (long i = 0; i < n; i++)

/* With g the adjoint of the product with term T, and X that of `diffusion`, this sums over the terms
 *
 *     sums[0] = g T - g XT,    sums[1] = T Xg - X(g T).
 *
 * `source` is what the operator's source adds to a product with X. `work` has room for degree + 7 vectors, of which
 * the first is zero and stays so.
 */
int conductance_sums(const Matrix *forward, const Matrix *adjoint, const Matrix *diffusion, long degree,
                     const real *weights, const real *y, const real *source, const real *q, const real *is_free,
                     real *work, real *restrict sums) {
    const long n = forward->chunks[forward->chunk_count].row;
    real *zero = work, *a = work + n, *later = a + n, *g = later + n, *gT = g + n, *XT = gT + n, *Xg = XT + n;
    real *T = Xg + n;
    int error = 0;
    BEGIN_FLUSHING;
    NODES T[i] = y[i], a[i] = weights[degree] * q[i], later[i] = gT[i] = sums[i] = sums[n + i] = 0;
    for (long k = 1; k < degree; k++) {
        const real *older = k > 1 ? T + (k - 2) * n : zero;
        error |= product(forward, k > 1 ? 2 : 1, source, k > 1 ? 1 : 0.5, T + (k - 1) * n, older, T + k * n);
    }
    for (long k = degree - 1; k >= 0; k--) {
        const real *term = T + k * n;
        NODES g[i] = (k ? 2 : 1) * is_free[i] * a[i];
        error |= product(diffusion, 0, zero, 0.5, term, zero, XT) | product(diffusion, 0, zero, 0.5, g, zero, Xg);
        NODES gT[i] += g[i] * term[i], sums[i] += g[i] * (term[i] - XT[i]), sums[n + i] += term[i] * Xg[i];
        if (k) error |= product(adjoint, weights[k], q, 1, a, later, later);
        real *swapped = a;
        a = later, later = swapped;
    }
    error |= product(diffusion, 0, zero, 0.5, gT, zero, XT);
    NODES sums[n + i] -= XT[i];
    END_FLUSHING;
    return error;
}
