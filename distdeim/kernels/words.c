/* The scan of a text of numbers. */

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
