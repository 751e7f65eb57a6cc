/* The inner loops of selection, for real doubles, and a scan of text. Each has a NumPy twin.
 *
 * BLAS packs both operands before it multiplies. With ten columns that takes longer than the
 * arithmetic, so these loops read a matrix where it lies. Strides count entries, not bytes.
 * The file is compiled twice, with LANES, the doubles in a vector, set to 4 and to 8.
 */
#include <math.h>
#include <stddef.h>
#include <string.h>
#if defined(__x86_64__)
#include <immintrin.h>
#endif

#if defined(__x86_64__) && LANES == 8
#define KERNEL __attribute__((target("avx512f,avx512dq,fma")))
int supported(void) {
    return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq");
}
#elif defined(__x86_64__)
#define KERNEL __attribute__((target("avx2,fma")))
int supported(void) { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); }
#else
#define KERNEL
int supported(void) { return LANES == 4; }
#endif

#define INLINE static inline __attribute__((always_inline)) KERNEL
#define UNROLLED _Pragma("GCC unroll 24") for

typedef ptrdiff_t size;
typedef double four __attribute__((vector_size(32), aligned(8)));
typedef double vector __attribute__((vector_size(8 * LANES), aligned(8)));
typedef long long mask __attribute__((vector_size(8 * LANES)));

INLINE vector load(const double *from) { return *(const vector *)from; }
INLINE void store(double *to, vector value) { *(vector *)to = value; }
INLINE vector spread(double value) { return value - (vector){0}; }
INLINE size least(size a, size b) { return a < b ? a : b; }
INLINE double larger(double a, double b) { return a > b ? a : b; }

#if defined(__x86_64__) && LANES == 8
INLINE vector upper(vector a, vector b) { return _mm512_max_pd(a, b); }
INLINE double highest(vector v) { return _mm512_reduce_max_pd(v); }
#else
#if defined(__x86_64__)
INLINE vector upper(vector a, vector b) { return _mm256_max_pd(a, b); }
#else
INLINE vector upper(vector a, vector b) {
    const mask first = (mask)(a > b);
    return (vector)((first & (mask)a) | (~first & (mask)b));
}
#endif
INLINE double highest(vector v) { return larger(larger(v[0], v[1]), larger(v[2], v[3])); }
#endif

/* ---- out = A W, with the columns of out contiguous ---------------------------------------- */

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

/* ---- The largest squared score in each tile of rows ---------------------------------------- */

enum { TILE = 32, PIECES = TILE / LANES };

/* The squared products of a tile's rows with one line of weights. */
INLINE void squared_products(size width, const double *tile, size stride, const double *line,
                             vector *out) {
    vector sums[PIECES] = {0};
    for (size c = 0; c < width; c++)
        UNROLLED(int p = 0; p < PIECES; p++)
            sums[p] += spread(line[c]) * load(tile + c * stride + LANES * p);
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

/* ---- A MaxVol exchange --------------------------------------------------------------------- */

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

INLINE int is_digit(unsigned char c) { return (unsigned char)(c - '0') <= 9; }

/* Whether what follows a decimal point is digits, perhaps an exponent, and fewer than `values`
 * further words on its line. The text ends in a line feed at `end`. */
INLINE int ends_well(const unsigned char *at, const unsigned char *end, size values) {
    for (unsigned long long eight; at + 8 <= end; at += 8) {
        memcpy(&eight, at, 8);
        if ((eight & 0xF0F0F0F0F0F0F0F0) != 0x3030303030303030) break;
    }
    while (is_digit(*at)) at++;
    if ((*at | 32) == 'e')
        for (at += 1 + (at[1] == '-' || at[1] == '+'); is_digit(*at);) at++;
    if (*at > ' ') return 0;
    for (; *at != '\n'; at++) values -= at[0] <= ' ' && at[1] > ' ';
    return values > 0;
}

/* Scan lines, each of which should end in `values` real numbers. Count in `out[0]` the words that
 * begin after the first byte, and in `out[1]` whatever no plain number holds. */
KERNEL void count_words(size length, const unsigned char *text, size values, long long *out) {
    const unsigned char *end = text + length - 1, exponent = values ? 'e' : 0;
    out[0] = out[1] = 0;
    for (size low = 1; low < length; low += 192) { /* Sums in bytes fill the widest vectors. */
        unsigned char words = 0, odd = 0;
        for (size i = low, high = least(low + 192, length); i < high; i++) {
            const unsigned char c = text[i], before = text[i - 1];
            const unsigned char sign = c - '+', number = before - '+', mark = c - '!';
            words += (c > ' ') & (before <= ' ');
            odd |= (c == 0) + (c == ',') + (c == '/') + (mark < '+' - '!') +
                   ((c > '9') & ((c | 32) != exponent)) + ((sign <= 2) & (number <= 14)) +
                   ((c <= ' ') & ((before > '9') | (number <= 2)));
        }
        out[0] += words, out[1] += odd;
    }
    for (const unsigned char *at = text; (at = memchr(at, '.', end - at));)
        out[1] += !ends_well(++at, end, values);
}
