/* The rows of a term for one run, with different rows in a vector's lanes. */

enum { LANES = 1 };

/* Groups of LINE rows, padded to one length. A group's first line is its diagonal, whose columns name its rows. */
typedef struct {
    const int *first_line, *columns;
    const real *values;
} Irregular;

/* A stencil seldom starts or ends on a whole vector. So its first and last are found before the rest are stored. */
#define OVER_STENCIL(ENTRY) \
    { \
        VECTOR_AT(head, first, ENTRY); \
        VECTOR_AT(tail, last, ENTRY); \
        for (long at = (first + WIDTH) / WIDTH * WIDTH; at < last; at += WIDTH) { \
            VECTOR_AT(middle, at, ENTRY); \
            AT(out + at) = middle; \
        } \
        AT(out + first) = head, AT(out + last) = tail; \
    }
#define VECTOR_AT(name, at, ENTRY) \
    vector name = weight * AT(input + at) - AT(older + at); \
    { \
        vector sum = ENTRY(0, at) * AT(NEIGHBOUR(0) + at); \
        EACH(k, width - 1) sum += ENTRY(k + 1, at) * AT(NEIGHBOUR(k + 1) + at); \
        name += factor * sum; \
    }
#define NEIGHBOUR(k) (known_width ? neighbours[k] : newer + offsets[k])
#define EVEN(k, at) (known_width ? entries[k] : ALL(values[k]))
#define UNEVEN(k, at) AT(values + (k) * rows + at - first)

/* `known_width` is the stencil's, or 0. */
INLINE void stencil_rows(const int known_width, const Stencil *stencil, const int *offsets, const real *values,
                         const Term *t) {
    const long first = stencil->row, last = stencil->end - WIDTH, rows = stencil->end - first;
    const int width = known_width ? known_width : stencil->width;
    const real *input = t->input, *newer = t->newer, *older = t->older, *neighbours[MOST_IN_REGISTERS];
    const vector weight = ALL(*t->weight), factor = ALL(*t->factor);
    real *out = t->out;
    EACH(k, known_width) neighbours[k] = newer + offsets[k];
    if (stencil->is_even) {
        vector entries[MOST_IN_REGISTERS];
        EACH(k, known_width) entries[k] = ALL(values[k]);
        OVER_STENCIL(EVEN)
    } else OVER_STENCIL(UNEVEN)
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

static void irregular_rows(const Irregular *groups, long first, long end, const Term *term) {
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
