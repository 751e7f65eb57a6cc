/* out = A W, with the columns of out contiguous. */

/* GROUP columns of W are packed together. The others say how many rows ahead A is prefetched. */
enum { GROUP = 3 * LANES, AHEAD_BY_ROWS = 8, AHEAD_BY_COLUMNS = 64 };

/* The number of rows of W that matter to some of its columns, which are few in a triangle. */
INLINE size depth(size inner, const double *weights, size cols, size first, size count) {
    for (; inner > 0; inner--)
        for (size j = first; j < first + count; j++)
            if (weights[(inner - 1) * cols + j] != 0) return inner;
    return inner;
}

/* A projection's W ends in an identity, whose columns of A need only be added. Returns the number
 * of rows above it, which is all if there is none. */
INLINE size above_identity(size inner, const double *weights, size cols) {
    if (inner < cols) return inner;
    for (size c = 0; c < cols; c++)
        for (size j = 0; j < cols; j++)
            if (weights[(inner - cols + c) * cols + j] != (c == j)) return inner;
    return inner - cols;
}

/* Four rows of A times some vectors of packed weights, plus any `added` entries of those rows.
 * Prefetches are spread over the loop, since a burst of them would stall the arithmetic. */
INLINE void four_rows(const int vectors, size inner, const double *a, size stride,
                      const double *weights, size cols, const double *added, double *out,
                      size out_stride) {
    vector sums[4][3] = {0};
    if (added)
        UNROLLED(int r = 0; r < 4; r++)
            UNROLLED(int j = 0; j < LANES * vectors; j += 8)
                __builtin_prefetch(added + (AHEAD_BY_ROWS + r) * stride + j + 4, 0, 2);
    for (size c = 0; c < inner; c++, weights += GROUP) {
        __builtin_prefetch(a + (AHEAD_BY_ROWS + (c & 3)) * stride + c, 0, 2);
        UNROLLED(int r = 0; r < 4; r++) {
            vector entry = spread(a[r * stride + c]);
            UNROLLED(int v = 0; v < vectors; v++) sums[r][v] += entry * load(weights + LANES * v);
        }
    }
    UNROLLED(int j = 0; j < LANES * vectors; j++) if (j < cols) {
        const int v = j / LANES, l = j % LANES;
        four column = {sums[0][v][l], sums[1][v][l], sums[2][v][l], sums[3][v][l]};
        if (added)
            column += (four){added[j], added[stride + j], added[2 * stride + j],
                             added[3 * stride + j]};
        *(four *)(out + j * out_stride) = column;
    }
}

/* A has contiguous rows, four at least. `work` has room for W, padded to whole groups. */
KERNEL void multiply_rows(size rows, size inner, size cols, const double *a, size stride,
                          const double *weights, double *out, size out_stride, double *work) {
    const size groups = (cols + GROUP - 1) / GROUP, above = above_identity(inner, weights, cols);
    size depths[groups];
    for (size g = 0; g < groups; g++) {
        depths[g] = depth(above, weights, cols, GROUP * g, least(GROUP, cols - GROUP * g));
        for (size c = 0; c < inner; c++)
            for (size j = GROUP * g; j < GROUP * g + GROUP; j++)
                work[(g * inner + c) * GROUP + j % GROUP] = j < cols ? weights[c * cols + j] : 0;
    }
    for (size next = 0; next < rows; next += 4) {
        const size i = least(next, rows - 4);
        for (size g = 0; g < groups; g++) {
            const double *from = a + i * stride, *packed = work + g * inner * GROUP;
            const double *added = above < inner ? from + above + GROUP * g : NULL;
            double *to = out + GROUP * g * out_stride + i;
            const size left = cols - GROUP * g;
            if (groups > 1 && i % 8 == 0)
                for (size j = 0; j < least(left, GROUP); j++)
                    __builtin_prefetch(to + j * out_stride + 16, 1, 2);
#define CASE(n) case n: four_rows(n, depths[g], from, stride, packed, left, added, to, \
                                 out_stride); break;
            switch (least(3, (left + LANES - 1) / LANES)) { CASE(1) CASE(2) CASE(3) }
#undef CASE
        }
    }
}

/* Two vectors of rows of A times `width` columns of the weights, plus any `added` columns. */
INLINE void two_vectors(const int width, size inner, const double *a, size stride,
                        const double *weights, size cols, const double *added, double *out,
                        size out_stride) {
    vector sums[6][2] = {0};
    for (size c = 0; c < inner; c++, a += stride, weights += cols) {
        UNROLLED(int line = 0; line < 2 * LANES; line += 8)
            __builtin_prefetch(a + AHEAD_BY_COLUMNS + line, 0, 2);
        const vector top = load(a), bottom = load(a + LANES);
        UNROLLED(int j = 0; j < width; j++) {
            sums[j][0] += spread(weights[j]) * top;
            sums[j][1] += spread(weights[j]) * bottom;
        }
    }
    UNROLLED(int j = 0; j < width; j++) {
        if (added) {
            const double *from = added + j * stride;
            UNROLLED(int line = 0; line < 2 * LANES; line += 8)
                __builtin_prefetch(from + AHEAD_BY_COLUMNS + line, 0, 2);
            sums[j][0] += load(from), sums[j][1] += load(from + LANES);
        }
        store(out + j * out_stride, sums[j][0]);
        store(out + j * out_stride + LANES, sums[j][1]);
    }
}

/* A has contiguous columns, and sixteen rows at least. */
KERNEL void multiply_columns(size rows, size inner, size cols, const double *a, size stride,
                             const double *weights, double *out, size out_stride) {
    const size groups = (cols + 5) / 6, width = (cols + groups - 1) / groups;
    const size above = above_identity(inner, weights, cols);
    size depths[groups];
    for (size j = 0; j < cols; j += width)
        depths[j / width] = depth(above, weights, cols, j, least(width, cols - j));
    for (size next = 0; next < rows; next += 2 * LANES) {
        const size i = least(next, rows - 2 * LANES);
        for (size j = 0, g = 0; j < cols; j += width, g++) {
            const double *added = above < inner ? a + i + (above + j) * stride : NULL;
#define CASE(n) case n: two_vectors(n, depths[g], a + i, stride, weights + j, cols, added, \
                                   out + j * out_stride + i, out_stride); break;
            switch (least(width, cols - j)) { CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6) }
#undef CASE
        }
    }
}
