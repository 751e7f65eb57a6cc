/* Pivot scores of the rows of a narrow block, and the pivot rules on them. */

/* ---- The largest squared score in each tile of rows ---------------------------------------- */

enum { TILE = 32, PIECES = TILE / LANES };

/* Add the products of a tile's rows with one line of weights to `sums`. */
INLINE void add_products(size width, const double *tile, size stride, const double *line,
                         vector *sums) {
    for (size c = 0; c < width; c++)
        UNROLLED(int p = 0; p < PIECES; p++)
            sums[p] += spread(line[c]) * load(tile + c * stride + LANES * p);
}

/* The squares of those products. */
INLINE void squared_products(size width, const double *tile, size stride, const double *line,
                             vector *out) {
    vector sums[PIECES] = {0};
    add_products(width, tile, stride, line, sums);
    UNROLLED(int p = 0; p < PIECES; p++) out[p] = sums[p] * sums[p];
}

INLINE double peak(const vector *values) {
    vector top = values[0];
    UNROLLED(int p = 1; p < PIECES; p++) top = upper(top, values[p]);
    return highest(top);
}

INLINE double largest_norm(size width, const double *tile, size stride) {
    vector sums[PIECES] = {0};
    for (size c = 0; c < width; c++)
        UNROLLED(int p = 0; p < PIECES; p++) {
            const vector entries = load(tile + c * stride + LANES * p);
            sums[p] += entries * entries;
        }
    return peak(sums);
}

/* The squared norms of the rows of a block times an upper triangle, whose columns are `lines`.
 * There is a tile of rows at least. */
KERNEL void mapped_norms(size rows, size width, const double *block, size stride,
                         const double *lines, double *norms) {
    for (size next = 0; next < rows; next += TILE) {
        const size i = least(next, rows - TILE);
        vector squared[PIECES], sums[PIECES] = {0};
        for (size l = 0; l < width; l++) {
            squared_products(l + 1, block + i, stride, lines + l * width, squared);
            UNROLLED(int p = 0; p < PIECES; p++) sums[p] += squared[p];
        }
        UNROLLED(int p = 0; p < PIECES; p++) store(norms + i + LANES * p, sums[p]);
    }
}

/* Bound the squared products of four vectors of lines or more over the box around a tile, and
 * return the highest bound. That is tight where rows vary slowly. Returns infinity, without
 * bounds, where the first column shows that they do not. */
INLINE double box_bounds(size width, const double *tile, size stride, size count,
                         const double *restrict weights, double norm, double *restrict bounds) {
    const mask no_sign = ~(mask)spread(-0.0);
    double middles[width], halves[width];
    for (size c = 0; c < width; c++) {
        vector high = load(tile + c * stride), low = -high;
        UNROLLED(int p = 1; p < PIECES; p++) {
            high = upper(high, load(tile + c * stride + LANES * p));
            low = upper(low, -load(tile + c * stride + LANES * p));
        }
        const double top = highest(high), bottom = -highest(low);
        middles[c] = (top + bottom) / 2, halves[c] = (top - bottom) / 2;
        if (c == 0 && halves[0] * halves[0] * 8 * width > norm) return INFINITY;
    }
    vector top = {0};
    for (size next = 0; next < count; next += 4 * LANES) {
        const size l = least(next, count - 4 * LANES);
        vector centres[4] = {0}, reaches[4] = {0};
        for (size c = 0; c < width; c++)
            UNROLLED(int p = 0; p < 4; p++) {
                const vector line = load(weights + c * count + l + LANES * p);
                centres[p] += spread(middles[c]) * line;
                reaches[p] += spread(halves[c]) * (vector)((mask)line & no_sign);
            }
        UNROLLED(int p = 0; p < 4; p++) {
            const vector bound = upper(centres[p], -centres[p]) + reaches[p];
            store(bounds + l + LANES * p, bound * bound);
            top = upper(top, bound * bound);
        }
    }
    return highest(top);
}

/* Find the tiles in which some score reaches `bar`. found[0] is their count, and their numbers
 * follow. peaks[i, choice] is the largest score in the i-th, or 0 if a bound puts it below `bar`.
 *
 * A row has a squared product with each of `count` lines. Without `scales` those are its scores.
 * With them, its score for a choice is that scale times the sum of its squared products from that
 * line on. No score exceeds `gains` times the squared norm. `weights` is `lines` transposed.
 */
KERNEL void tile_peaks(size rows, size width, const double *block, size stride, size count,
                       const double *lines, const double *weights, size choices,
                       const double *scales, const double *gains, double bar, double *peaks,
                       long long *found) {
    double padded[width * TILE], bounds[count], gain = 0;
    for (size l = 0; l < choices; l++) gain = larger(gain, gains[l]);
    found[0] = 0;
    for (size t = 0; t * TILE < rows; t++) {
        const double *tile = block + t * TILE;
        if (rows - t * TILE < TILE) {
            memset(padded, 0, sizeof padded);
            for (size c = 0; c < width; c++)
                memcpy(padded + c * TILE, tile + c * stride, (rows - t * TILE) * sizeof *tile);
            tile = padded, stride = TILE;
        }
        for (size c = 0; c < width; c++)
            UNROLLED(int i = 0; i < TILE; i += 8)
                __builtin_prefetch(tile + c * stride + 2 * TILE + i, 0, 2);
        const double norm = largest_norm(width, tile, stride);
        if (norm * gain < bar) continue;
        const double bound = scales || count < 4 * LANES
                                 ? INFINITY
                                 : box_bounds(width, tile, stride, count, weights, norm, bounds);
        if (bound < bar) continue;
        vector squared[PIECES], sums[PIECES] = {0};
        double top = 0;
        for (size l = count - 1; l >= 0; l--) {
            if (!scales && (norm * gains[l] < bar || (bound < INFINITY && bounds[l] < bar))) {
                peaks[l] = 0;
                continue;
            }
            squared_products(width, tile, stride, lines + l * width, squared);
            if (scales) UNROLLED(int p = 0; p < PIECES; p++) squared[p] = sums[p] += squared[p];
            if (l < choices) top = larger(top, peaks[l] = (scales ? scales[l] : 1) * peak(squared));
        }
        if (top >= bar) found[++found[0]] = t, peaks += choices;
    }
}

/* ---- Pivoted QR of a narrow block's rows ---------------------------------------------------- */

/* Lower a tile's scores by its squared products with `count` lines, and return the highest. */
INLINE double lowered(size rows, size width, const double *tile, size stride, size count,
                      const double *lines, double *scores) {
    if (rows < TILE) {
        double top = -INFINITY;
        for (size i = 0; i < rows; top = larger(top, scores[i++]))
            for (size l = 0; l < count; l++) {
                double product = 0;
                for (size c = 0; c < width; c++)
                    product += lines[l * width + c] * tile[c * stride + i];
                scores[i] -= product * product;
            }
        return top;
    }
    vector squared[PIECES], *values = (vector *)scores;
    for (size l = 0; l < count; l++) {
        squared_products(width, tile, stride, lines + l * width, squared);
        UNROLLED(int p = 0; p < PIECES; p++) values[p] -= squared[p];
    }
    return peak(values);
}

/* Make line `count` of an orthonormal basis orthogonal to those before it, and of length one. */
INLINE void orthonormalise(size width, size count, double *basis) {
    double *unit = basis + count * width, along[width], length = 0;
    for (int twice = 0; twice < 2; twice++) {
        for (size l = 0; l < count; l++) {
            along[l] = 0;
            for (size c = 0; c < width; c++) along[l] += unit[c] * basis[l * width + c];
        }
        for (size l = 0; l < count; l++)
            for (size c = 0; c < width; c++) unit[c] -= along[l] * basis[l * width + c];
    }
    for (size c = 0; c < width; c++) length += unit[c] * unit[c];
    for (size c = 0; c < width; c++) unit[c] /= sqrt(length);
}

/* Pick the first row tied with the top score, extend the basis by it, and go on until the top is
 * below `floor`. The basis has `done` lines at first. Scores only fall, so a tile is brought up to
 * date only when its old peak could win: `peaks` and `ages` have room for each tile. */
KERNEL void pivot_rows(size rows, size width, const double *block, size stride, size done,
                       double floor, double tied, double *scores, double *basis, long long *picks,
                       double *tops, double *peaks, long long *ages) {
    const size tiles = (rows + TILE - 1) / TILE;
    for (size t = 0; t < tiles; t++) peaks[t] = INFINITY, ages[t] = done;
    for (size j = done; j < width; j++) {
        size lead = 0;
        for (size t = 1; t < tiles; t++) lead = peaks[t] > peaks[lead] ? t : lead;
        double top = -INFINITY;
        for (size next = -1; next < tiles; next++) {
            const size t = next < 0 ? lead : next, i = t * TILE;
            if (peaks[t] < tied * larger(top, floor)) continue;
            peaks[t] = lowered(rows - i, width, block + i, stride, j - ages[t],
                               basis + ages[t] * width, scores + i);
            top = larger(top, peaks[t]), ages[t] = j;
        }
        if (!(top >= floor)) return;
        size row = 0;
        while (peaks[row / TILE] < tied * top) row += TILE;
        while (scores[row] < tied * top) row++;
        picks[j] = row, tops[j] = top, scores[row] = -INFINITY;
        for (size c = 0; c < width; c++) basis[j * width + c] = block[c * stride + row];
        orthonormalise(width, j, basis);
    }
}

/* ---- LU of a narrow block with partial pivoting --------------------------------------------- */

INLINE double largest_modulus(const double *tile) {
    vector moduli[PIECES];
    UNROLLED(int p = 0; p < PIECES; p++)
        moduli[p] = upper(load(tile + LANES * p), -load(tile + LANES * p));
    return peak(moduli);
}

/* Set `top` to the largest modulus of a tile of values or more, and return the first that ties. */
INLINE size first_largest(size count, const double *values, double tied, double *top) {
    size lead = 0;
    double high = 0;
    for (size next = 0; next < count; next += TILE) {
        const double own = largest_modulus(values + least(next, count - TILE));
        if (own * tied > high) lead = least(next, count - TILE); /* No earlier value can tie. */
        high = larger(high, own);
    }
    while (lead < count - 1 && fabs(values[lead]) < tied * high) lead++;
    return *top = high, lead;
}

/* Each line of `work` gets a column's residual, and after it the weights that give that residual,
 * which must be zero at first. There is a tile of rows at least. */
KERNEL void lu_rows(size rows, size width, const double *block, size stride, double tied,
                    double *work, size work_stride, long long *picks, double *tops) {
    for (size j = 0; j < width; j++, block += stride) {
        double *line = work + j * work_stride, steps[width];
        for (size l = 0; l < j; l++) {
            const double *earlier = work + l * work_stride;
            double entry = block[picks[l]];
            for (size c = 0; c < l; c++) entry += steps[c] * work[c * work_stride + picks[l]];
            steps[l] = -entry / earlier[picks[l]];
            for (size c = 0; c <= l; c++) line[rows + c] += steps[l] * earlier[rows + c];
        }
        for (size next = 0; next < rows; next += TILE) {
            const size i = least(next, rows - TILE);
            vector sums[PIECES];
            UNROLLED(int p = 0; p < PIECES; p++) sums[p] = load(block + i + LANES * p);
            add_products(j, work + i, work_stride, steps, sums);
            UNROLLED(int p = 0; p < PIECES; p++) store(line + i + LANES * p, sums[p]);
        }
        for (size l = 0; l < j; l++) line[picks[l]] = 0;
        line[rows + j] = 1, picks[j] = first_largest(rows, line, tied, tops + j);
    }
}
