/* Runs FFCx's KERNEL on each cell, and adds its tensor to places that are known beforehand.
 *
 * A cell has CORNERS points, at most PACKED values of coefficients, and a tensor of SIZE entries. Cells are taken LANES
 * at a time. Where the kernel's loops are unrolled, the compiler makes one vector operation of each of its statements.
 */
enum { LANES = 8 };
#define EACH(i, count) _Pragma("GCC unroll 64") for (int i = 0; i < (count); i++)

typedef struct {
    const double *values;
    const int *dofs; /* `size` of them for each cell */
    long size;
} field;

static __attribute__((flatten, noinline)) void tabulate(double (*restrict tensors)[LANES],
                                                        const double (*restrict packed)[LANES],
                                                        const double *restrict constants,
                                                        const double (*restrict corners)[LANES]) {
#pragma GCC unroll 1
    for (int lane = 0; lane < LANES; lane++) {
        double tensor[SIZE], w[PACKED], x[3 * CORNERS];
        EACH(i, SIZE) tensor[i] = 0;
        EACH(i, PACKED) w[i] = packed[i][lane];
        EACH(i, 3 * CORNERS) x[i] = corners[i][lane];
        KERNEL(tensor, w, constants, x);
        EACH(i, SIZE) tensors[i][lane] = tensor[i];
    }
}

/* The first of the `fields` holds the mesh's points, and the others the kernel's coefficients. */
void assemble(long cells, const field *fields, long count, const double *constants, const int *places, double *sums) {
    double tensors[SIZE][LANES], packed[PACKED][LANES] = {{0}}, corners[3 * CORNERS][LANES] = {{0}};
    for (long first = 0; first < cells; first += LANES) {
        int lanes = cells - first < LANES ? cells - first : LANES;
        for (int lane = 0; lane < lanes; lane++) {
            long cell = first + lane, next = 0;
            EACH(i, CORNERS) EACH(k, 3) corners[3 * i + k][lane] = fields->values[3L * fields->dofs[cell * CORNERS + i] + k];
            for (const field *each = fields + 1; each < fields + count; each++)
                for (long i = 0; i < each->size; i++) packed[next++][lane] = each->values[each->dofs[cell * each->size + i]];
        }
        tabulate(tensors, packed, constants, corners);
        for (int lane = 0; lane < lanes; lane++) EACH(i, SIZE) sums[places[(first + lane) * SIZE + i]] += tensors[i][lane];
    }
}
