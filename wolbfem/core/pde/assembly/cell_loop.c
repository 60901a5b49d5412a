/* Runs FFCx's KERNEL on each cell, and adds its tensor to places that are known beforehand.
 *
 * A cell has CORNERS points, a tensor of SIZE entries, and PACKED values of coefficients, which PACK gathers. Cells are
 * taken LANES at a time. Where the kernel's loops are unrolled, the compiler makes one vector operation of each of its
 * statements.
 */
#define EACH(i, count) _Pragma("GCC unroll 64") for (int i = 0; i < (count); i++)

typedef struct {
    const double *values;
    const int *dofs; /* with the shape (groups of cells, dofs of a cell, LANES) */
} field;

#define DOF(number, size, i) fields[number].dofs[(group * (size) + (i)) * LANES + lane]
#define GATHER(number, size, offset) EACH(i, size) w[(offset) + i] = fields[number].values[DOF(number, size, i)];

static __attribute__((flatten)) void tabulate(double (*restrict tensors)[LANES], long group,
                                              const field *restrict fields, const double *restrict constants) {
#pragma GCC unroll 1
#pragma GCC ivdep
    for (int lane = 0; lane < LANES; lane++) {
        double tensor[SIZE], w[PACKED + 1], x[3 * CORNERS];
        EACH(i, SIZE) tensor[i] = 0;
        EACH(i, CORNERS) EACH(k, 3) x[3 * i + k] = (fields[0].values + k)[DOF(0, CORNERS, i)];
        PACK
        KERNEL(tensor, w, constants, x);
        EACH(i, SIZE) tensors[i][lane] = tensor[i];
    }
}

/* The first of the `fields` holds the mesh's points, and the others the kernel's coefficients. */
void assemble(long cells, const field *fields, const double *constants, const int *places, double *sums) {
    double tensors[SIZE][LANES];
    for (long first = 0; first < cells; first += LANES) {
        tabulate(tensors, first / LANES, fields, constants);
        for (int lane = 0; lane < LANES && first + lane < cells; lane++)
            EACH(i, SIZE) sums[places[(first + lane) * SIZE + i]] += tensors[i][lane];
    }
}
