/* The rows of a term for a line of runs, each in a lane. Every entry of 2X is read once for all of them, and nothing is
 * gathered. Runs may differ in their weights, and in a term on the diagonal. All stencils are even.
 *
 * If the runs are UNLIKE, each entry has a value for each lane, and all rows are irregular.
 */

enum { LANES = LINE };

typedef struct {
    const int *rows, *first_entry, *columns;
    const real *values;
} Irregular;

INLINE void store_row(const Term *t, long at, vector sum[PARTS]) {
    EACH(p, PARTS) {
        const long i = at + p * WIDTH;
        if (t->diagonal) sum[p] += AT(t->diagonal + i) * AT(t->newer + i);
        sum[p] = AT(t->weight + p * WIDTH) * AT(t->input + i) - AT(t->older + i) + AT(t->factor + p * WIDTH) * sum[p];
    }
    EACH(p, PARTS) AT(t->out + at + p * WIDTH) = sum[p];
}

/* `known_width` is the stencil's, or 0. */
INLINE void rows_of_width(const int known_width, const Stencil *stencil, const int *offsets, const real *values,
                          const Term *term) {
    const Term t = *term; /* which no store can change */
    const real *neighbours[MOST_IN_REGISTERS];
    vector entries[MOST_IN_REGISTERS];
    EACH(k, known_width) neighbours[k] = t.newer + LINE * (long)offsets[k], entries[k] = ALL(values[k]);
    for (long at = LINE * (long)stencil->row, end = LINE * (long)stencil->end; at < end; at += LINE) {
        vector sum[PARTS] = {0};
        EACH(k, known_width) EACH(p, PARTS) sum[p] += entries[k] * AT(neighbours[k] + at + p * WIDTH);
        for (int k = 0; !known_width && k < stencil->width; k++)
            EACH(p, PARTS) sum[p] += values[k] * AT(t.newer + LINE * (long)offsets[k] + at + p * WIDTH);
        store_row(&t, at, sum);
    }
}

APART void stencil_rows(const Stencil *stencil, const int *offsets, const real *values, const Term *t) {
    switch (stencil->width) {
        case 3: rows_of_width(3, stencil, offsets, values, t); break;
        case 5: rows_of_width(5, stencil, offsets, values, t); break;
        case 7: rows_of_width(7, stencil, offsets, values, t); break;
        default: rows_of_width(0, stencil, offsets, values, t);
    }
}

#define VALUE(k) (UNLIKE ? AT(values + LINE * (k) + p * WIDTH) : ALL(values[k]))
#define ADD_ENTRY(k) EACH(p, PARTS) sum[p] += VALUE(k) * AT(t.newer + LINE * (long)columns[k] + p * WIDTH)

APART void irregular_rows(const Irregular *irregular, long first, long end, const Term *term) {
    const Term t = *term;
    const int *rows = irregular->rows, *first_entry = irregular->first_entry, *columns = irregular->columns;
    const real *values = irregular->values;
    for (long number = first; number < end; number++) {
        const long entry = first_entry[number], length = first_entry[number + 1] - entry;
        vector sum[PARTS] = {0};
        if (length == MOST_IN_REGISTERS) EACH(k, MOST_IN_REGISTERS) ADD_ENTRY(entry + k); /* as most nodes in 2D have */
        else for (long k = 0; k < length; k++) ADD_ENTRY(entry + k);
        store_row(&t, LINE * (long)rows[number], sum);
    }
}
