/* Copies packets and appends the check of a layered frame. The twin of frames/v2/_check.py. */
#include "kernel.h"

enum { CHECK_BYTES = 6, MAX_PACKET = 4090 };

static void reverse(uint8_t *out, const uint8_t *data, size_t size) {
    for (uint64_t word; size >= 8; out += 8, size -= 8) {
        memcpy(&word, data + size - 8, 8);
        word = __builtin_bswap64(word);
        memcpy(out, &word, 8);
    }
    while (size) *out++ = data[--size];
}

static PyObject *copy_with_checks(PyObject *module, PyObject *args) {
    enum { SOURCE, STARTS, LENGTHS, SEEDS, OUT, OUT_STARTS, VIEWS };
    Py_buffer v[VIEWS];
    if (!PyArg_ParseTuple(args, "y*y*y*y*w*y*", &v[0], &v[1], &v[2], &v[3], &v[4], &v[5])) return NULL;
    const int64_t *starts = v[STARTS].buf, *lengths = v[LENGTHS].buf, *seeds = v[SEEDS].buf;
    const int64_t *out_starts = v[OUT_STARTS].buf;
    size_t count = v[STARTS].len / 8;
    int fits = holds(&v[STARTS], count, 8) && holds(&v[LENGTHS], count, 8) &&
               holds(&v[SEEDS], count, 8) && holds(&v[OUT_STARTS], count, 8);
    for (size_t i = 0; fits && i < count; i++)
        fits = lengths[i] <= MAX_PACKET && within(starts[i], lengths[i], &v[SOURCE]) &&
               within(out_starts[i], lengths[i] + CHECK_BYTES, &v[OUT]);
    for (size_t first = 0; fits && first < count; first += LANES) {
        uint8_t room[LANES][MAX_PACKET], *data[LANES], *reversed[LANES];
        uint32_t crc[LANES], back[LANES];
        size_t size[LANES];
        for (size_t lane = 0; lane < LANES; lane++) {
            size_t i = first + lane < count ? first + lane : first;
            data[lane] = (uint8_t *)v[SOURCE].buf + starts[i];
            size[lane] = lengths[i], crc[lane] = back[lane] = seeds[i];
            reverse(reversed[lane] = room[lane], data[lane], size[lane]);
        }
        bitmend_isa->crc32c(crc, data, size);
        bitmend_isa->crc32c(back, reversed, size);
        for (size_t lane = 0, i = first; lane < LANES && i < count; lane++, i++) {
            uint8_t *out = (uint8_t *)v[OUT].buf + out_starts[i];
            uint64_t check = crc[lane] | (uint64_t)back[lane] << 32;
            memmove(out, data[lane], size[lane]);
            memcpy(out + size[lane], &check, CHECK_BYTES);
        }
    }
    return release(fits, v, VIEWS, fits ? Py_NewRef(Py_None) : NULL);
}

PyMethodDef bitmend_check_methods[] = {
    {"copy_with_checks", copy_with_checks, METH_VARARGS, "Copies packets, each with its check."},
    {NULL},
};
