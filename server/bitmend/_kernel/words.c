/* The check bits of memory words, one check byte for each word.
 *
 * A code is linear, so a word's check byte is the XOR of one table entry for each of its bytes.
 * Python builds the tables, 256 entries for each byte of the word; this file knows no code. */
#include "kernel.h"

enum { TABLE = 256, MAX_WIDTH = 8, BLOCK = 2048, AHEAD = 4096 };

#if defined(__x86_64__)
#include <immintrin.h>
#define VECTOR __attribute__((target("avx2")))
#define HAVE_VECTORS __builtin_cpu_supports("avx2")
#define SPREAD(p) _mm256_broadcastsi128_si256(_mm_loadu_si128((const __m128i *)(p)))
/* AVX2 shuffles within 128-bit halves, so each half takes its own run of 16 words. */
#define LOAD(p, run) _mm256_loadu2_m128i((const __m128i *)((p) + (run)), (const __m128i *)(p))
#define ZIP_LOW _mm256_unpacklo_epi8
#define ZIP_HIGH _mm256_unpackhi_epi8
#define LOOK_UP _mm256_shuffle_epi8
#elif defined(__aarch64__)
#include <arm_neon.h>
#define VECTOR
#define HAVE_VECTORS 1
#define SPREAD vld1q_u8
#define LOAD(p, run) vld1q_u8(p)
#define ZIP_LOW vzip1q_u8
#define ZIP_HIGH vzip2q_u8
#define LOOK_UP vqtbl1q_u8
#endif

#ifdef VECTOR
#ifdef __x86_64__
typedef __m256i vector;
#else
typedef uint8x16_t vector;
#endif
typedef uint8_t bytes __attribute__((vector_size(sizeof(vector))));
#define UNROLLED _Pragma("GCC unroll 8")

/* Returns how many words it did: all but the last few. `width` is a constant at each call. */
VECTOR static inline __attribute__((always_inline)) size_t
vector_checks(const uint8_t *table, size_t width, const uint8_t *data, size_t count, uint8_t *out) {
    /* A byte shuffle looks up 16 entries, so each table is split by nibble. */
    vector low[MAX_WIDTH], high[MAX_WIDTH];
    for (size_t b = 0; b < width; b++) {
        uint8_t entries[16];
        for (size_t nibble = 0; nibble < 16; nibble++)
            entries[nibble] = table[b * TABLE + 16 * nibble];
        low[b] = SPREAD(table + b * TABLE);
        high[b] = SPREAD(entries);
    }

    size_t done = 0;
    for (; done + sizeof(vector) <= count; done += sizeof(vector)) {
        vector v[MAX_WIDTH], zipped[MAX_WIDTH];
        /* The loop is too long for the processor to read far enough ahead by itself. */
        UNROLLED for (size_t line = 0; line < width * sizeof(vector); line += 64)
            __builtin_prefetch((const void *)((uintptr_t)data + done * width + line + AHEAD));
        UNROLLED for (size_t b = 0; b < width; b++)
            v[b] = LOAD(data + done * width + 16 * b, 16 * width);
        /* Four perfect shuffles transpose 16 words: v[b] then holds byte b of each. */
        UNROLLED for (int round = 0; round < 4; round++) {
            UNROLLED for (size_t b = 0; b < width / 2; b++) {
                zipped[2 * b] = ZIP_LOW(v[b], v[b + width / 2]);
                zipped[2 * b + 1] = ZIP_HIGH(v[b], v[b + width / 2]);
            }
            UNROLLED for (size_t b = 0; b < width; b++)
                v[b] = zipped[b];
        }
        bytes sum = {0};
        UNROLLED for (size_t b = 0; b < width; b++)
            sum ^= (bytes)LOOK_UP(low[b], (vector)((bytes)v[b] & 15)) ^
                   (bytes)LOOK_UP(high[b], (vector)((bytes)v[b] >> 4));
        memcpy(out + done, &sum, sizeof sum);
    }
    return done;
}

VECTOR static size_t most_checks(const uint8_t *table, size_t width, const uint8_t *data,
                                 size_t count, uint8_t *out) {
    return width == 8   ? vector_checks(table, 8, data, count, out)
           : width == 4 ? vector_checks(table, 4, data, count, out)
                        : vector_checks(table, 2, data, count, out);
}
#endif

static void compute_checks(const uint8_t *table, size_t width, const uint8_t *data, size_t count,
                           uint8_t *out) {
    size_t word = 0;
#ifdef VECTOR
    if (HAVE_VECTORS && strcmp(bitmend_isa->name, "portable"))
        word = most_checks(table, width, data, count, out);
#endif
    for (; word < count; word++) {
        uint8_t sum = 0;
        for (size_t b = 0; b < width; b++)
            sum ^= table[b * TABLE + data[word * width + b]];
        out[word] = sum;
    }
}

static size_t find_faulty(const uint8_t *table, size_t width, const uint8_t *data, size_t count,
                          const uint8_t *checks, char *indices, size_t room) {
    size_t found = 0;
    for (size_t first = 0; first < count && found < room; first += BLOCK) {
        uint8_t computed[BLOCK];
        size_t words = count - first < BLOCK ? count - first : BLOCK;
        compute_checks(table, width, data + first * width, words, computed);
        if (memcmp(computed, checks + first, words) == 0)
            continue;
        for (size_t i = 0; i < words && found < room; i++) {
            int64_t index = (int64_t)(first + i);
            if (computed[i] != checks[index])
                memcpy(indices + sizeof index * found++, &index, sizeof index);
        }
    }
    return found;
}

/* The bytes in a word, or 0 with an exception set if the buffers do not agree on that. */
static size_t word_width(const Py_buffer *table, const Py_buffer *data, const Py_buffer *checks) {
    Py_ssize_t width = table->len / TABLE;
    if (table->len % TABLE || (width != 2 && width != 4 && width != 8))
        PyErr_SetString(PyExc_ValueError, "the table must have 256 entries for 2, 4 or 8 bytes");
    else if (data->len % width || data->len / width != checks->len)
        PyErr_SetString(PyExc_ValueError, "there must be one check byte for each whole word");
    else
        return (size_t)width;
    return 0;
}

static PyObject *word_checks(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_buffer table, data, checks;
    if (!PyArg_ParseTuple(args, "y*y*w*", &table, &data, &checks))
        return NULL;
    size_t width = word_width(&table, &data, &checks);
    if (width) {
        Py_BEGIN_ALLOW_THREADS
        compute_checks(table.buf, width, data.buf, (size_t)checks.len, checks.buf);
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&table);
    PyBuffer_Release(&data);
    PyBuffer_Release(&checks);
    return width ? Py_NewRef(Py_None) : NULL;
}

static PyObject *faulty_words(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_buffer table, data, checks, indices;
    if (!PyArg_ParseTuple(args, "y*y*y*w*", &table, &data, &checks, &indices))
        return NULL;
    size_t found = 0, width = word_width(&table, &data, &checks);
    if (width) {
        Py_BEGIN_ALLOW_THREADS
        found = find_faulty(table.buf, width, data.buf, (size_t)checks.len, checks.buf,
                            indices.buf, (size_t)indices.len / sizeof(int64_t));
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&table);
    PyBuffer_Release(&data);
    PyBuffer_Release(&checks);
    PyBuffer_Release(&indices);
    return width ? PyLong_FromSize_t(found) : NULL;
}

PyMethodDef bitmend_word_methods[] = {
    {"word_checks", word_checks, METH_VARARGS,
     "word_checks(table, data, checks): write the check byte of each word."},
    {"faulty_words", faulty_words, METH_VARARGS,
     "faulty_words(table, data, checks, indices): list as int64, while there is room, the words "
     "whose check byte is wrong, and return their number."},
    {NULL, NULL, 0, NULL},
};
