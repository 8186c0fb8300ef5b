/* What the parts of the kernel share. */
#ifndef BITMEND_KERNEL_H
#define BITMEND_KERNEL_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdint.h>
#include <string.h>

#if !defined(__BYTE_ORDER__) || __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "the kernel needs a little-endian GCC or Clang target; NumPy serves the others"
#endif

/* The crc32 instruction takes three cycles but can start every cycle, so frames go in groups. */
#define LANES 4
/* Planes are read in whole vectors, so a buffer of planes needs this much room past its end. */
#define SLACK 32

typedef struct {
    const char *name;
    /* Continues crc[i] over the size[i] bytes at data[i]. */
    void (*crc32c)(uint32_t crc[LANES], uint8_t *const data[LANES], const size_t size[LANES]);
    /* out = start XOR the `count` planes at `offsets` from `data`, each of `size` bytes. */
    void (*xor_planes)(uint8_t *out, const uint8_t *data, const uint32_t *offsets, size_t count,
                       size_t size, uint8_t start);
} InstructionSet;

extern const InstructionSet *bitmend_isa;
void bitmend_choose_isa(int portable);

extern PyMethodDef bitmend_frame_methods[];
extern PyMethodDef bitmend_word_methods[];

#endif
