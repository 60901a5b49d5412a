/* The rows of a term for one run, with different rows in a vector's lanes. */

enum { LANES = 1 };

/* Groups of LINE rows, padded to one length. A group's first line is its diagonal, whose columns name its rows. */
typedef struct {
    const int *first_line, *columns;
    const real *values;
} Irregular;

/* The vector that begins one place into `low`, and the one that begins one place before `high`. */
#if VECTOR_BYTES == 64
#define AFTER(low, high) SHUFFLE(low, high, 1, 2, 3, 4, 5, 6, 7, 8)
#define BEFORE(low, high) SHUFFLE(low, high, 7, 8, 9, 10, 11, 12, 13, 14)
#elif VECTOR_BYTES == 32
#define AFTER(low, high) SHUFFLE(low, high, 1, 2, 3, 4)
#define BEFORE(low, high) SHUFFLE(low, high, 3, 4, 5, 6)
#else
#define AFTER(low, high) SHUFFLE(low, high, 1, 2)
#define BEFORE AFTER
#endif
#ifdef __clang__
#define SHUFFLE __builtin_shufflevector
#else
typedef long long places __attribute__((vector_size(VECTOR_BYTES)));
#define SHUFFLE(low, high, ...) __builtin_shuffle(low, high, (places){__VA_ARGS__})
#endif

#define ENTRY(k) (is_even ? ALL(values[k]) : AT(values + (k) * (long)stencil->stride + at - stencil->row))

/* The term at one vector of a stencil's rows. */
INLINE vector stencil_vector(const int width, const int is_even, const Stencil *stencil, const int *offsets,
                             const real *values, const Term *t, long at) {
    vector sum = {0};
    EACH(k, width) sum += ENTRY(k) * AT(t->newer + at + offsets[k]);
    return *t->weight * AT(t->input + at) - AT(t->older + at) + *t->factor * sum;
}

/* Loads set the pace, and one that straddles two cache lines counts twice. So neighbours that lie side by side are
 * shuffled out of vectors that are loaded anyway: those in the row itself, and a lattice's pairs below and above it.
 * Returns how far it has come.
 */
INLINE long shuffled_vectors(const int width, const int is_even, const int has_pairs, const Stencil *stencil,
                             const int *offsets, const real *values, const Term *t, long at) {
    const int middle = width / 2;
    const real *newer = t->newer, *below = newer + offsets[0], *above = newer + offsets[width - 2];
    vector scaled[MOST_IN_REGISTERS], left = AT(newer + at - 1), own = AT(newer + at), low, high;
    if (is_even) EACH(k, width) scaled[k] = ALL(*t->factor * values[k]);
    if (has_pairs) low = AT(below + at), high = AT(above + at);
    for (; at + 2 * WIDTH <= stencil->end; at += WIDTH) {
        vector next = AT(newer + at + WIDTH), x[MOST_IN_REGISTERS];
        EACH(k, width) x[k] = AT(newer + at + offsets[k]); /* the compiler drops those that are replaced */
        x[middle - 1] = left, x[middle] = own, x[middle + 1] = AFTER(own, next);
        left = BEFORE(own, next), own = next;
        if (has_pairs) {
            x[0] = low, low = AT(below + at + WIDTH), x[1] = AFTER(x[0], low);
            x[width - 2] = high, high = AT(above + at + WIDTH), x[width - 1] = AFTER(x[width - 2], high);
        }
        vector rest = *t->weight * AT(t->input + at) - AT(t->older + at), sum = is_even ? rest : ALL(0);
        EACH(k, width) sum += (is_even ? scaled[k] : ENTRY(k)) * x[k];
        AT(t->out + at) = is_even ? sum : rest + *t->factor * sum;
    }
    return at;
}

/* `known_width` is that of a stencil with its row's own neighbours in the middle; or 0, for any stencil.
 * A stencil seldom starts or ends on a whole vector, so its first and last overlap the others. They are found before
 * those are stored.
 */
INLINE void stencil_vectors(const int known_width, const int is_even, const int has_pairs, const Stencil *given,
                            const int *offsets, const real *values, const Term *term) {
    /* Copies, which no store can change. */
    const Term t = {{*term->weight}, {*term->factor}, term->input, term->newer, term->older, 0, term->out};
    const Stencil stencil = *given;
    const int width = known_width ? known_width : stencil.width;
    int known_offsets[MOST_IN_REGISTERS];
    EACH(k, known_width) known_offsets[k] = k < width / 2 - 1 || k > width / 2 + 1 ? offsets[k] : k - width / 2;
    if (has_pairs) known_offsets[1] = known_offsets[0] + 1, known_offsets[6] = known_offsets[5] + 1;
    if (known_width) offsets = known_offsets;

    const long first = stencil.row, last = stencil.end - WIDTH;
    const vector head = stencil_vector(width, is_even, &stencil, offsets, values, &t, first);
    const vector tail = stencil_vector(width, is_even, &stencil, offsets, values, &t, last);
    long at = (first + WIDTH) & -WIDTH;
    if (known_width && at < last) at = shuffled_vectors(width, is_even, has_pairs, &stencil, offsets, values, &t, at);
    for (; at < last; at += WIDTH) {
        AT(t.out + at) = stencil_vector(width, is_even, &stencil, offsets, values, &t, at);
        if (known_width) break; /* at most one was left */
    }
    AT(t.out + first) = head, AT(t.out + last) = tail;
}

#define STENCIL_FUNCTIONS(name, known_width, has_pairs) \
    APART void even_##name(const Stencil *stencil, const int *offsets, const real *values, const Term *t) { \
        stencil_vectors(known_width, 1, has_pairs, stencil, offsets, values, t); \
    } \
    APART void uneven_##name(const Stencil *stencil, const int *offsets, const real *values, const Term *t) { \
        stencil_vectors(known_width, 0, has_pairs, stencil, offsets, values, t); \
    }
STENCIL_FUNCTIONS(line, 3, 0)
STENCIL_FUNCTIONS(square, 5, 0)
STENCIL_FUNCTIONS(cube, 7, 0)
STENCIL_FUNCTIONS(lattice, 7, VECTOR_BYTES == 64) /* narrower processors have too few registers for the pairs */
STENCIL_FUNCTIONS(other, 0, 0)

INLINE void stencil_rows(const Stencil *stencil, const int *offsets, const real *values, const Term *t) {
#define TAKE(name) (stencil->stride == 1 ? even_##name : uneven_##name)(stencil, offsets, values, t)
    const int width = stencil->width, *middle = offsets + width / 2;
    const int is_centred = width >= 3 && middle[-1] == -1 && middle[1] == 1;
    if (is_centred && width == 7 && offsets[1] == offsets[0] + 1 && offsets[6] == offsets[5] + 1) TAKE(lattice);
    else if (is_centred && width == 7) TAKE(cube);
    else if (is_centred && width == 5) TAKE(square);
    else if (is_centred && width == 3) TAKE(line);
    else TAKE(other);
}

/* By plain loads: gather instructions are slower on most processors. */
INLINE vector gather(const real *x, const int *j) {
#if VECTOR_BYTES == 64
    return (vector){x[j[0]], x[j[1]], x[j[2]], x[j[3]], x[j[4]], x[j[5]], x[j[6]], x[j[7]]};
#elif VECTOR_BYTES == 32
    return (vector){x[j[0]], x[j[1]], x[j[2]], x[j[3]]};
#else
    return (vector){x[j[0]], x[j[1]]};
#endif
}

INLINE void group_rows(const int is_consecutive, const int *columns, const real *values, long lines, const Term *t) {
#define OWN(x, p) (is_consecutive ? AT(x + *columns + p * WIDTH) : gather(x, columns + p * WIDTH))
    vector sum[PARTS];
    EACH(p, PARTS) sum[p] = AT(values + p * WIDTH) * OWN(t->newer, p);
    for (long at = LINE; at < LINE * lines; at += LINE)
        EACH(p, PARTS) sum[p] += AT(values + at + p * WIDTH) * gather(t->newer, columns + at + p * WIDTH);
    EACH(p, PARTS) sum[p] = *t->weight * OWN(t->input, p) - OWN(t->older, p) + *t->factor * sum[p];
    real *out = t->out;
    EACH(p, PARTS) {
        if (is_consecutive) AT(out + *columns + p * WIDTH) = sum[p];
        else EACH(l, WIDTH) out[columns[p * WIDTH + l]] = sum[p][l];
    }
}

APART void irregular_rows(const Irregular *groups, long first, long end, const Term *term) {
    const Term t = *term; /* which no store can change */
    for (long group = first; group < end; group++) {
        const long line = groups->first_line[group], lines = groups->first_line[group + 1] - line;
        const int *rows = groups->columns + LINE * line;
        const real *values = groups->values + LINE * line;
        const int is_padded = rows[LINE - 2] == rows[LINE - 1];
        if (!is_padded && rows[LINE - 1] - rows[0] == LINE - 1) group_rows(1, rows, values, lines, &t);
        else group_rows(0, rows, values, lines, &t);
    }
}
