/* The sums that the projection on the feasible set needs, in one pass over the plan. */

/* For each row: what clip(target - shift, lower, upper) spends, and the measure on which it is at neither bound.
   A bound's stride is the distance between its rows, which is 0 if all rows share it. */
void clipped_sums(long rows, long nodes, long lower_stride, long upper_stride, const double *lower,
                  const double *upper, const double *target, const double *mass, const double *shifts, double *spent,
                  double *free_measure) {
    typedef long mask __attribute__((vector_size(VECTOR_BYTES)));
    for (long row = 0; row < rows; row++, target += nodes, lower += lower_stride, upper += upper_stride) {
        vector amounts = {0}, measures = {0};
        long i = 0;
        for (; i + WIDTH <= nodes; i += WIDTH) {
            vector value = AT(target + i) - shifts[row];
            mask is_above = value > AT(lower + i), is_below = value < AT(upper + i);
            mask capped = (is_below & (mask)value) | (~is_below & (mask)AT(upper + i));
            mask clipped = (is_above & capped) | (~is_above & (mask)AT(lower + i));
            amounts += AT(mass + i) * (vector)clipped;
            measures += (vector)(is_above & is_below & (mask)AT(mass + i));
        }
        spent[row] = free_measure[row] = 0;
        for (int l = 0; l < WIDTH; l++) spent[row] += amounts[l], free_measure[row] += measures[l];
        for (; i < nodes; i++) {
            double value = target[i] - shifts[row];
            spent[row] += mass[i] * (value <= lower[i] ? lower[i] : value < upper[i] ? value : upper[i]);
            if (value > lower[i] && value < upper[i]) free_measure[row] += mass[i];
        }
    }
}
