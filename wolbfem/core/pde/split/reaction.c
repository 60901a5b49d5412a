/* Runge-Kutta steps of a pointwise flow, with their first and second derivatives.
 *
 * A point is a node of one run. Its V inputs are its N states, and the parameters that derivatives are wanted by.
 * Derivatives by all of them are carried forward through the stages, so that the adjoint needs nothing stored but the
 * state before the step. reaction.py supplies the macros in capitals that are not defined here, and the model.
 * In a step with an impulse, its density is parameter 0 and input N.
 */

/* Each stage must wait for the one before it, and taking several vectors in turn fills that wait. More than these
 * gain nothing, since they spill from the registers. */
#define BLOCKS (STIFF || N > 1 ? 1 : V > 2 ? 2 : V > 1 ? 4 : 6)
#define LANEWISE(result, expression) for (int l = 0; l < WIDTH; l++) result[l] = (expression)

/* MODEL */

#if STIFF /* Alexander's three-stage method: third order, L-stable and stiffly accurate */
#define STAGES 3
#define GAMMA 0.43586652150845900
static const real A[3][3] = {{0}, {0.28206673924577050}, {1.20849664917601007, -0.64436317068446907}};
static const real B[3] = {1.20849664917601007, -0.64436317068446907, GAMMA};
#else /* the classical method */
#define STAGES 4
#define GAMMA 0.0
static const real A[4][4] = {{0}, {0.5}, {0, 0.5}, {0, 0, 1}};
static const real B[4] = {1.0 / 6, 1.0 / 3, 1.0 / 3, 1.0 / 6};
#endif

enum { MOST_NEWTON_STEPS = 50 };     /* it takes two or three, unless the step is far too long */
#define NEWTON_TOLERANCE ((real)1e-15) /* on the square of the relative change: the next one would be rounding */

typedef struct {
    long count;
    const real **parameter; /* a value for each point if its bit is set in FIELDS; else one line, which repeats */
} Arguments;

/* A local copy, which no store can change: so what follows from the lines alone is computed once for all points. */
typedef struct {
    long count;
    const real *field[PARAMETERS + 1];
    real line[PARAMETERS + 1][LINE];
} Points;

#define COPY_ARGUMENTS \
    Points copy = {arguments->count}, *points = &copy; \
    EACH(p, PARAMETERS) { \
        if (FIELDS >> p & 1) copy.field[p] = arguments->parameter[p]; \
        else EACH(part, PARTS) AT(copy.line[p] + part * WIDTH) = AT(arguments->parameter[p] + part * WIDTH); \
    }

typedef struct {
    long count;
    const double *fractions;
} Substeps;

/* A state, its derivatives by the inputs, and the change of those along a direction. */
typedef struct {
    vector value[N], first[N][V], second[N][V];
} Jet;

INLINE void add_scaled(const int order, Jet *to, real factor, const Jet *from) {
    EACH(i, N) {
        to->value[i] += factor * from->value[i];
        if (order > 0) EACH(j, V) to->first[i][j] += factor * from->first[i][j];
        if (order > 1) EACH(j, V) to->second[i][j] += factor * from->second[i][j];
    }
}

/* (I - shift * J)^-1 by Gauss-Jordan elimination. A dissipative reaction needs no pivoting. */
INLINE void invert_shifted(real shift, vector J[N][V], vector inverse[N][N]) {
    EACH(i, N) EACH(j, N) inverse[i][j] = (real)(i == j) - shift * J[i][j];
    EACH(k, N) {
        vector pivot = 1 / inverse[k][k];
        inverse[k][k] = ALL(1);
        EACH(j, N) inverse[k][j] *= pivot;
        EACH(i, N) if (i != k) {
            vector factor = inverse[i][k];
            inverse[i][k] = ALL(0);
            EACH(j, N) inverse[i][j] -= factor * inverse[k][j];
        }
    }
}

INLINE void multiply_left(vector inverse[N][N], vector matrix[N][V]) {
    EACH(j, V) {
        vector column[N] = {0};
        EACH(i, N) EACH(k, N) column[i] += inverse[i][k] * matrix[k][j];
        EACH(i, N) matrix[i][j] = column[i];
    }
}

/* Newton's method for y = base + shift * flow(y), from the guess in y. Failure leaves NaN. */
INLINE void solve_stage(real shift, const vector base[N], vector y[N], const vector *c) {
    for (int iteration = 0;; iteration++) {
        vector rate[N], J[N][V], inverse[N][N], residual[N], excess = {0};
        flow(y, y, c, rate);
        jacobian(y, y, c, (vector *)J);
        invert_shifted(shift, J, inverse);
        EACH(i, N) residual[i] = base[i] + shift * rate[i] - y[i];
        EACH(i, N) {
            vector change = {0};
            EACH(k, N) change += inverse[i][k] * residual[k];
            y[i] += change;
            excess += change * change - NEWTON_TOLERANCE * y[i] * y[i];
        }
        int unsettled = 0;
        for (int l = 0; l < WIDTH; l++) unsettled |= excess[l] > 0;
        if (!unsettled) return;
        if (iteration == MOST_NEWTON_STEPS) {
            y[0] = ALL(NAN);
            return;
        }
    }
}

/* The slope at one stage, whose explicit part is `at`. `d` is the direction of the second derivatives. */
INLINE void stage(const int order, real shift, Jet *at, vector y[N], const vector d[V], const vector *c, Jet *slope) {
    if (STIFF) {
        solve_stage(shift, at->value, y, c);
        EACH(i, N) slope->value[i] = (y[i] - at->value[i]) * (1 / shift);
    } else {
        EACH(i, N) y[i] = at->value[i];
        flow(y, y, c, slope->value);
    }
    if (order == 0) return;

    vector J[N][V], inverse[N][N];
    jacobian(y, y, c, (vector *)J);
    EACH(i, N) EACH(j, V) {
        slope->first[i][j] = J[i][0] * at->first[0][j];
        if (j >= N) slope->first[i][j] += J[i][j];
        EACH(k, N) if (k) slope->first[i][j] += J[i][k] * at->first[k][j];
    }
    if (STIFF) {
        invert_shifted(shift, J, inverse);
        multiply_left(inverse, slope->first);
    }

#if ORDER == 2
    if (order == 1) return;
    vector moved[V], H[N][V];
    EACH(i, V) moved[i] = i < N ? ALL(0) : d[i];
    EACH(i, N) EACH(j, V) {
        if (STIFF) at->first[i][j] += shift * slope->first[i][j];
        moved[i] += at->first[i][j] * d[j];
    }
    jacobian_change(y, moved, c, (vector *)H);
    EACH(i, N) EACH(j, V) {
        slope->second[i][j] = j < N ? ALL(0) : H[i][j];
        EACH(k, N) slope->second[i][j] += J[i][k] * at->second[k][j] + H[i][k] * at->first[k][j];
    }
    if (STIFF) multiply_left(inverse, slope->second);
#endif
}

/* The last vector is filled up with copies of its first point. */
INLINE vector load(const real *from, long left) {
    if (__builtin_expect(left >= WIDTH, 1)) return AT(from);
    real filled[WIDTH];
    for (int l = 0; l < WIDTH; l++) filled[l] = from[l < left ? l : 0];
    return AT(filled);
}

INLINE void store(real *to, vector from, long left) {
    if (__builtin_expect(left >= WIDTH, 1)) AT(to) = from;
    else {
        real whole[WIDTH];
        AT(whole) = from;
        memcpy(to, whole, sizeof(real) * left);
    }
}

/* Most of a plan is zero. There an instant impulse changes nothing, and one substep gives its exact derivatives. */
INLINE int is_all_zero(const real *density, long count) {
    int any = 0;
    for (long i = 0; i < count; i++) any |= density[i] != 0;
    return !any;
}

/* The whole step, for so many vectors of points from `at`. `left` counts the points from there to the end. */
INLINE void integrate(const int order, const int blocks, const Points *points, const Substeps *substeps, const real *y,
                      const vector d[V], long at, long left, Jet *end) {
    vector stage_state[BLOCKS][N], c[BLOCKS][PARAMETERS + 1];
    EACH(b, blocks) {
        long from = at + b * WIDTH;
        long lane = blocks % PARTS ? from % LINE : b % PARTS * WIDTH; /* constant if it can be, to leave the loop */
        EACH(p, PARAMETERS)
            c[b][p] = FIELDS >> p & 1 ? load(points->field[p] + from, left - b * WIDTH) : AT(points->line[p] + lane);
        EACH(i, N) {
            stage_state[b][i] = end[b].value[i] = load(y + i * points->count + from, left - b * WIDTH);
            EACH(j, V) end[b].first[i][j] = ALL(i == j), end[b].second[i][j] = ALL(0);
        }
    }
    int is_idle = INSTANT && is_all_zero(points->field[0] + at, left < blocks * WIDTH ? left : blocks * WIDTH);
    const int is_divided = (INSTANT || STIFF) && !is_idle;
    for (long substep = 0; substep < (is_divided ? substeps->count : order > 0 || !is_idle); substep++) {
        real h = is_divided ? substeps->fractions[substep] : 1;
        Jet slope[BLOCKS][STAGES];
        EACH(s, STAGES) EACH(b, blocks) {
            Jet explicit_part = end[b];
            EACH(r, s) if (A[s][r] != 0) add_scaled(order, &explicit_part, h * A[s][r], &slope[b][r]);
            stage(order, h * (real)GAMMA, &explicit_part, stage_state[b], d, c[b], &slope[b][s]);
        }
        EACH(b, blocks) EACH(s, STAGES) add_scaled(order, end + b, h * B[s], &slope[b][s]);
    }
}

/* A derivative by the states replaces `by_state`. Those by the other inputs are added to `by_input`, unless null. */
INLINE void deposit(long count, const vector by[V], real *by_state, real *const *by_input, long at, long left) {
    EACH(i, N) store(by_state + i * count + at, by[i], left);
    EACH(j, V - N) if (by_input[j]) store(by_input[j] + at, load(by_input[j] + at, left) + by[N + j], left);
}

/* Whole groups of vectors first, whose loads need no test; then the rest, one vector at a time. */
#define OVER_POINTS(work, ...) \
    COPY_ARGUMENTS; \
    BEGIN_FLUSHING; \
    long at = 0, n = points->count; \
    for (; at + BLOCKS * WIDTH <= n; at += BLOCKS * WIDTH) work(BLOCKS, at, BLOCKS * WIDTH, __VA_ARGS__); \
    for (; at < n; at += WIDTH) work(1, at, n - at, __VA_ARGS__); \
    END_FLUSHING

#if ORDER == 1

INLINE void advance_some(const int blocks, long at, long left, const Points *points, const Substeps *substeps,
                         const real *y, real *after) {
    Jet end[BLOCKS];
    integrate(0, blocks, points, substeps, y, 0, at, left, end);
    EACH(b, blocks) EACH(i, N) store(after + i * points->count + at + b * WIDTH, end[b].value[i], left - b * WIDTH);
}

void advance(const Arguments *arguments, const Substeps *substeps, const real *y, real *after) {
    OVER_POINTS(advance_some, points, substeps, y, after);
}

INLINE void linearize_some(const int blocks, long at, long left, const Points *points, const Substeps *substeps,
                           real *y, real *after, real *by_density) {
    Jet end[BLOCKS];
    integrate(1, blocks, points, substeps, y, 0, at, left, end);
    EACH(b, blocks) {
        store(after + at + b * WIDTH, end[b].value[0], left - b * WIDTH);
        store(y + at + b * WIDTH, end[b].first[0][0], left - b * WIDTH);
        if (INSTANT) store(by_density + at + b * WIDTH, end[b].first[0][V - 1], left - b * WIDTH);
    }
}

/* Advances, and replaces `y` by the derivative of `after`. An instant impulse also gives that by its density. */
void linearize(const Arguments *arguments, const Substeps *substeps, real *y, real *after, real *by_density) {
#if N == 1 && V == 1 + INSTANT
    OVER_POINTS(linearize_some, points, substeps, y, after, by_density);
#endif
}

INLINE void adjoint_some(const int blocks, long at, long left, const Points *points, const Substeps *substeps,
                         const real *y, real *q, real *const *by_input) {
    Jet end[BLOCKS];
    integrate(1, blocks, points, substeps, y, 0, at, left, end);
    EACH(b, blocks) {
        vector by[V] = {0};
        EACH(i, N) {
            vector later = load(q + i * points->count + at + b * WIDTH, left - b * WIDTH);
            EACH(j, V) by[j] += end[b].first[i][j] * later;
        }
        deposit(points->count, by, q, by_input, at + b * WIDTH, left - b * WIDTH);
    }
}

/* Takes the adjoint `q` back over the step, in place. */
void adjoint(const Arguments *arguments, const Substeps *substeps, const real *y, real *q, real *const *by_input) {
    OVER_POINTS(adjoint_some, points, substeps, y, q, by_input);
}

#else /* Here `y`, `after` and `q` each hold a field and then its change. `input_change` is that of the inputs. */

INLINE void load_direction(vector d[V], const real *y, const real *const *input_change, long at, long n) {
    EACH(i, V) d[i] = load(i < N ? y + (N + i) * n + at : input_change[i - N] + at, n - at);
}

void tangent(const Arguments *arguments, const Substeps *substeps, const real *y, const real *const *input_change,
             real *after) {
    COPY_ARGUMENTS;
    for (long at = 0, n = points->count; at < n; at += WIDTH) {
        Jet end;
        vector d[V];
        load_direction(d, y, input_change, at, n);
        integrate(1, 1, points, substeps, y, d, at, n - at, &end);
        EACH(i, N) {
            vector change = {0};
            EACH(j, V) change += end.first[i][j] * d[j];
            store(after + i * n + at, end.value[i], n - at);
            store(after + (N + i) * n + at, change, n - at);
        }
    }
}

/* What is added to `by_input` is the change of the derivatives. */
void second_adjoint(const Arguments *arguments, const Substeps *substeps, const real *y, const real *const *input_change,
                    real *q, real *const *by_input) {
    COPY_ARGUMENTS;
    for (long at = 0, n = points->count; at < n; at += WIDTH) {
        Jet end;
        vector d[V], by[V] = {0}, change[V] = {0};
        load_direction(d, y, input_change, at, n);
        integrate(2, 1, points, substeps, y, d, at, n - at, &end);
        EACH(i, N) {
            vector later = load(q + i * n + at, n - at), later_change = load(q + (N + i) * n + at, n - at);
            EACH(j, V) {
                by[j] += end.first[i][j] * later;
                change[j] += end.first[i][j] * later_change + end.second[i][j] * later;
            }
        }
        EACH(i, N) store(q + i * n + at, by[i], n - at);
        deposit(n, change, q + N * n, by_input, at, n - at);
    }
}

#endif
