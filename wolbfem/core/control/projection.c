/* The sums that the projection on the feasible set needs, in one pass over the plan. */

/* For each date: what clip(target - shift, 0, cap) spends, and the measure on which it is at neither bound. */
void clipped_sums(long dates, long nodes, const double *target, const double *cap, const double *mass,
                  const double *shifts, double *spent, double *free_measure) {
    typedef long mask __attribute__((vector_size(VECTOR_BYTES)));
    for (long date = 0; date < dates; date++, target += nodes) {
        vector amounts = {0}, measures = {0};
        long i = 0;
        for (; i + WIDTH <= nodes; i += WIDTH) {
            vector excess = AT(target + i) - shifts[date];
            mask is_positive = excess > 0, is_below = excess < AT(cap + i);
            mask clipped = is_positive & ((is_below & (mask)excess) | (~is_below & (mask)AT(cap + i)));
            amounts += AT(mass + i) * (vector)clipped;
            measures += (vector)(is_positive & is_below & (mask)AT(mass + i));
        }
        spent[date] = free_measure[date] = 0;
        for (int l = 0; l < WIDTH; l++) spent[date] += amounts[l], free_measure[date] += measures[l];
        for (; i < nodes; i++) {
            double excess = target[i] - shifts[date];
            if (excess > 0) spent[date] += mass[i] * (excess < cap[i] ? excess : cap[i]);
            if (excess > 0 && excess < cap[i]) free_measure[date] += mass[i];
        }
    }
}
