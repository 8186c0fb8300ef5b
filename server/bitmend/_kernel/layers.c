/* Computes layers of check bits, and mends a frame with them. The twin of frames/v2/_layers.py. */
#include "kernel.h"

enum { MAX_BYTES = 4096, MAX_LAYERS = 16, MAX_R = 10, CHUNK = 56, MAX_ROUNDS = 24 };
enum { AGREES = 4, DOUBLE = 1, CHECK_BIT = -1, CLEAN = -2, STRICTEST = 1, LOOSEST = -2 };

/* The first four come from a table: k, r, k columns, k offsets, and the plane of each syndrome. */
typedef struct {
    uint32_t k, r;
    const uint16_t *columns, *offsets;
    const int16_t *planes;
    uint32_t words;
    uint16_t *syndromes;
} Layer;

/* A frame's bytes, with zeros after them as far as its last plane and a whole load can reach. */
typedef struct {
    uint32_t bits;
    uint8_t bytes[MAX_BYTES + 128];
} Frame;

static int open_frame(Frame *frame, PyObject *data) {
    if (!PyBytes_Check(data)) return 0;
    Py_ssize_t size = PyBytes_GET_SIZE(data);
    if (size < 1 || size > MAX_BYTES) return 0;
    frame->bits = 8 * size;
    memcpy(frame->bytes, PyBytes_AS_STRING(data), size);
    memset(frame->bytes + size, 0, 128);
    return 1;
}

static int open_layer(Layer *layer, PyObject *table, const Frame *frame) {
    if (!PyBytes_Check(table) || PyBytes_GET_SIZE(table) < 4) return 0;
    const uint16_t *t = (const uint16_t *)PyBytes_AS_STRING(table);
    uint32_t k = t[0], r = t[1];
    if (k < 4 || k > 512 || r > MAX_R || PyBytes_GET_SIZE(table) != 2 * (2 + 2 * k + (1 << r)))
        return 0;
    *layer = (Layer){k, r, t + 2, t + 2 + k, (const int16_t *)t + 2 + 2 * k};
    layer->words = (frame->bits + k - 1) / k;
    return 1;
}

static size_t check_bytes(const Layer *layer) { return (layer->words * layer->r + 7) / 8; }

static inline uint32_t shift_of(const Layer *layer, uint32_t plane) {
    return layer->offsets[plane] * layer->words >> 16;
}

static inline uint32_t column_of(const Layer *layer, uint32_t plane) {
    return layer->columns[plane] & ((1 << layer->r) - 1);
}

/* The bits from `at` on, at the top of a word. At least 57 of them are right. */
static inline uint64_t bits_from(const uint8_t *bytes, uint32_t at) {
    uint64_t word;
    memcpy(&word, bytes + at / 8, 8);
    return __builtin_bswap64(word) << at % 8;
}

static inline uint64_t top(uint64_t word, uint32_t count) { return word & ~(UINT64_MAX >> count); }

/* The check planes of `count` words from `first` on. A plane of data is added to one sum for the
 * low half of its column and one for the high half, and each check plane is made of 16 sums. */
static void chunk_checks(const Layer *layer, const Frame *frame, uint32_t first, uint32_t count,
                         uint64_t checks[MAX_R]) {
    uint64_t sums[2][32] = {0};
    const uint32_t words = layer->words;
    for (uint32_t plane = 0, base = 0; plane < layer->k; plane++, base += words) {
        uint32_t at = first + shift_of(layer, plane), column = layer->columns[plane];
        if (at >= words) at -= words;
        uint32_t before_wrap = words - at < 63 ? words - at : 63;
        uint64_t bits = top(bits_from(frame->bytes, base + at), before_wrap) |
                        bits_from(frame->bytes, base) >> before_wrap;
        sums[0][column & 31] ^= bits;
        sums[1][column >> 5 & 31] ^= bits;
    }
    for (int half = 0; half < 2; half++)
        for (int j = 4; j >= 0; j--) {
            uint64_t check = 0, *sum = sums[half];
            for (int i = 0; i < 1 << j; i++) check ^= sum[i + (1 << j)], sum[i] ^= sum[i + (1 << j)];
            checks[5 * half + j] = top(check, count);
        }
}

/* XORs the layer's check bits into `out`, which has 8 bytes of room past them. */
static void add_checks(const Layer *layer, const Frame *frame, uint8_t *out) {
    for (uint32_t first = 0; first < layer->words; first += CHUNK) {
        uint64_t checks[MAX_R], word;
        uint32_t left = layer->words - first;
        chunk_checks(layer, frame, first, left < CHUNK ? left : CHUNK, checks);
        for (uint32_t j = 0, at = first; j < layer->r; j++, at += layer->words) {
            memcpy(&word, out + at / 8, 8);
            word ^= __builtin_bswap64(checks[j] >> at % 8);
            memcpy(out + at / 8, &word, 8);
        }
    }
}

static void find_syndromes(Layer *layer, const Frame *frame, const char *received) {
    uint8_t differences[MAX_BYTES * MAX_R / 4 + 16];
    memcpy(differences, received, check_bytes(layer));
    memset(differences + check_bytes(layer), 0, 8);
    add_checks(layer, frame, differences);
    for (uint32_t j = 0; j < layer->r; j++)
        for (uint32_t first = 0; first < layer->words; first += CHUNK) {
            uint32_t left = layer->words - first;
            uint64_t bits = bits_from(differences, j * layer->words + first);
            for (bits = top(bits, left < CHUNK ? left : CHUNK); bits; bits &= bits - 1)
                layer->syndromes[first + 63 - __builtin_ctzll(bits)] |= 1 << j;
        }
}

/* The word of a layer that holds a bit of the frame, and the bit's plane there. */
static inline uint32_t word_of(const Layer *layer, uint32_t bit, uint32_t *plane) {
    *plane = bit / layer->words;
    uint32_t word = bit % layer->words + layer->words - shift_of(layer, *plane);
    return word >= layer->words ? word - layer->words : word;
}

/* What a layer thinks of flipping a bit. */
static inline int vote(const Layer *layer, uint32_t bit) {
    uint32_t plane, syndrome = layer->syndromes[word_of(layer, bit, &plane)];
    int named = layer->planes[syndrome];
    if (!syndrome) return CLEAN;
    return named == (int)plane ? AGREES : named < 0 ? DOUBLE : named >= (int)layer->k ? CHECK_BIT : 0;
}

/* Flips the bits that one layer's words name and the other layers vote for. Returns how many. */
static int pass(Layer *layers, int count, int own, Frame *frame, int threshold, int *named) {
    const Layer *layer = &layers[own];
    uint16_t chosen[2 * MAX_BYTES];
    int flips = 0;
    for (uint32_t word = 0; word < layer->words; word++) {
        int plane = layer->planes[layer->syndromes[word]], votes = 0;
        if (plane < 0 || plane >= (int)layer->k) continue;
        uint32_t bit = plane * layer->words + (word + shift_of(layer, plane)) % layer->words;
        if (bit >= frame->bits) continue;
        *named = 1;
        for (int other = 0; other < count; other++)
            if (other != own) votes += vote(&layers[other], bit);
        if (votes >= threshold) chosen[flips++] = bit;
    }
    for (int i = 0; i < flips; i++) {
        frame->bytes[chosen[i] / 8] ^= 0x80 >> chosen[i] % 8;
        for (Layer *each = layers; each < layers + count; each++) {
            uint32_t plane, word = word_of(each, chosen[i], &plane);
            each->syndromes[word] ^= column_of(each, plane);
        }
    }
    return flips;
}

static void go_round(Layer *layers, int count, Frame *frame) {
    for (int round = 0, threshold = STRICTEST; round < MAX_ROUNDS && threshold >= LOOSEST; round++) {
        int flips = 0, named = 0;
        for (int own = 0; own < count; own++)
            flips += pass(layers, count, own, frame, threshold, &named);
        if (!named) return;
        threshold = flips ? STRICTEST : threshold - 1;
    }
}

/* The bits that were flipped, and the check bits that still disagree. */
static uint32_t count_flips(const Layer *layers, int count, const Frame *frame, const char *data) {
    uint32_t flips = 0;
    for (uint32_t at = 0; at < frame->bits / 8; at++)
        if ((uint8_t)data[at] != frame->bytes[at])
            flips += __builtin_popcount((uint8_t)data[at] ^ frame->bytes[at]);
    for (const Layer *each = layers; each < layers + count; each++)
        for (uint32_t word = 0; word < each->words; word++)
            if (each->syndromes[word]) flips += __builtin_popcount(each->syndromes[word]);
    return flips;
}

static PyObject *layer_checks(PyObject *module, PyObject *args) {
    PyObject *data, *tables;
    Frame frame;
    Layer layer;
    uint8_t out[MAX_LAYERS * MAX_BYTES + 16];
    size_t size = 0;
    if (!PyArg_ParseTuple(args, "OO!", &data, &PyTuple_Type, &tables)) return NULL;
    if (!open_frame(&frame, data)) return release(0, NULL, 0, NULL);
    for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(tables); i++, size += check_bytes(&layer)) {
        if (!open_layer(&layer, PyTuple_GET_ITEM(tables, i), &frame) ||
            size + check_bytes(&layer) + 8 > sizeof out)
            return release(0, NULL, 0, NULL);
        memset(out + size, 0, check_bytes(&layer) + 8);
        add_checks(&layer, &frame, out + size);
    }
    return PyBytes_FromStringAndSize((char *)out, size);
}

static PyObject *mend(PyObject *module, PyObject *args) {
    PyObject *data, *tables;
    const char *checks;
    Py_ssize_t checks_size, expected = 0, words = 0;
    Frame frame;
    Layer layers[MAX_LAYERS];
    if (!PyArg_ParseTuple(args, "OO!y#", &data, &PyTuple_Type, &tables, &checks, &checks_size))
        return NULL;
    Py_ssize_t count = PyTuple_GET_SIZE(tables);
    int fits = open_frame(&frame, data) && count >= 1 && count <= MAX_LAYERS;
    for (int i = 0; fits && i < count; i++)
        if ((fits = open_layer(&layers[i], PyTuple_GET_ITEM(tables, i), &frame)))
            expected += check_bytes(&layers[i]), words += layers[i].words;
    if (!fits || expected != checks_size) return release(0, NULL, 0, NULL);

    uint16_t *room = PyMem_Calloc(words, sizeof *room), *next = room;
    if (!room) return PyErr_NoMemory();
    for (Layer *each = layers; each < layers + count; each++) {
        each->syndromes = next;
        find_syndromes(each, &frame, checks);
        next += each->words, checks += check_bytes(each);
    }
    go_round(layers, count, &frame);
    uint32_t flips = count_flips(layers, count, &frame, PyBytes_AS_STRING(data));
    PyMem_Free(room);
    return Py_BuildValue("y#I", frame.bytes, (Py_ssize_t)frame.bits / 8, flips);
}

PyMethodDef bitmend_layer_methods[] = {
    {"layer_checks", layer_checks, METH_VARARGS, "The check bits of these layers of a frame."},
    {"mend", mend, METH_VARARGS, "Corrects a frame as far as its layers can."},
    {NULL},
};
