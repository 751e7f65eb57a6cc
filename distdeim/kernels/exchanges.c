/* MaxVol exchanges. */

/* B -= outer(B[:, col], update) for contiguous columns, and each row's largest magnitude. */
KERNEL void exchange(size rows, size width, double *b, size stride, size col,
                     const double *update, double *maxima) {
    size i = 0;
    for (; i + 4 * LANES <= rows; i += 4 * LANES) {
        vector pivots[4], tops[4] = {0};
        UNROLLED(int p = 0; p < 4; p++) pivots[p] = load(b + col * stride + i + LANES * p);
        for (size c = 0; c < width; c++)
            UNROLLED(int p = 0; p < 4; p++) {
                double *at = b + c * stride + i + LANES * p;
                const vector value = load(at) - spread(update[c]) * pivots[p];
                store(at, value);
                tops[p] = upper(tops[p], upper(value, -value));
            }
        UNROLLED(int p = 0; p < 4; p++) store(maxima + i + LANES * p, tops[p]);
    }
    for (; i < rows; i++) {
        const double pivot = b[col * stride + i];
        maxima[i] = 0;
        for (size c = 0; c < width; c++)
            maxima[i] = larger(maxima[i], fabs(b[c * stride + i] -= update[c] * pivot));
    }
}

/* Make the best exchange for as long as its coefficient reaches `bar`, `most` times at most. B has
 * a tile of rows at least, and the inverse of the picked rows lies below it. `tops` gets each of
 * those coefficients, and `inverses` the columns of the inverse before its exchange. */
KERNEL void maxvol(size rows, size width, double *b, size stride, double bar, double tied,
                   size most, long long *picks, double *tops, double *inverses, double *maxima) {
    double update[width], top;
    memset(update, 0, sizeof update);
    for (size done = 0, col = 0;; done++) {
        exchange(rows + width, width, b, stride, col, update, maxima);
        for (size l = 0; l < width; maxima[picks[l++]] = 1)
            for (size c = 0; c < width; c++) b[c * stride + picks[l]] = c == l;
        const size row = first_largest(rows, maxima, tied, &top);
        if (done == most || !(bar <= top && top < INFINITY)) return;
        for (col = 0; col < width - 1 && fabs(b[col * stride + row]) < tied * top;) col++;
        for (size c = 0; c < width; c++, inverses += width) {
            memcpy(inverses, b + c * stride + rows, sizeof update);
            update[c] = b[c * stride + row] / b[col * stride + row];
        }
        update[col] -= 1 / b[col * stride + row];
        picks[col] = row, tops[done] = top;
    }
}

/* Subtract a multiple of `update` from one row, and return its largest magnitude. */
INLINE double exchange_row(size width, const double *from, double pivot, const double *update,
                           double *to) {
    const mask no_sign = ~(mask)spread(-0.0);
    vector tops[16 / LANES] = {0};
    size c = 0;
    while (c + 16 <= width)
        UNROLLED(int p = 0; p < 16 / LANES; p++, c += LANES) {
            const vector value = load(from + c) - spread(pivot) * load(update + c);
            store(to + c, value);
            tops[p] = upper(tops[p], (vector)((mask)value & no_sign));
        }
    UNROLLED(int p = 1; p < 16 / LANES; p++) tops[0] = upper(tops[0], tops[p]);
    double top = highest(tops[0]);
    for (; c < width; c++) top = larger(top, fabs(to[c] = from[c] - pivot * update[c]));
    return top;
}

/* Put contiguous rows through `count` exchanges, each row while it is in the cache. `out` gets
 * them after the first `kept`, and `maxima` their largest magnitudes then and after each later
 * one. `kept` is at least 1, and `work` has room for a row. */
KERNEL void exchange_chain(size rows, size width, const double *b, size stride, size count,
                           size kept, const long long *cols, const double *updates, double *out,
                           size out_stride, double *maxima, double *work) {
    for (size i = 0; i < rows; i++) {
        const double *from = b + i * stride;
        for (size t = 0; t < count; t++) {
            double *to = t == kept - 1 ? out + i * out_stride : work;
            const double top = exchange_row(width, from, from[cols[t]], updates + t * width, to);
            if (t >= kept - 1) maxima[(t - kept + 1) * rows + i] = top;
            from = to;
        }
    }
}
