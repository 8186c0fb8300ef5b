"""Codes that are bit-exact with other systems. Each matrix is credited to where it is published."""

from bitmend.codes._code import Code, from_masks

# lowRISC/opentitan: hw/ip/prim/dv/prim_secded/secded_enc.c
_OPENTITAN_22_16 = (0x496E, 0xF20B, 0x8ED8, 0x7714, 0xACA5, 0x11F3)
# lowRISC/opentitan: hw/ip/prim/dv/prim_secded/secded_enc.c
_OPENTITAN_39_32 = (
    0x2606BD25,
    0xDEBA8050,
    0x413D89AA,
    0x31234ED1,
    0xC2C1323B,
    0x2DCC624C,
    0x98505586,
)
# lowRISC/opentitan: hw/ip/prim/dv/prim_secded/secded_enc.c
_OPENTITAN_72_64 = (
    0xB9000000001FFFFF,
    0x5E00000FFFE0003F,
    0x67003FF003E007C1,
    0xCD0FC0F03C207842,
    0xB671C711C4438884,
    0xB5B65926488C9108,
    0xCBDAAA4A91152210,
    0x7AED348D221A4420,
)
# jgaeddert/liquid-dsp: src/fec/src/fec_secded7264.c
_LIQUID_72_64 = (
    0x0111111630F0F0FF,
    0x02222226CF00FF0F,
    0x64444440F0FF0F0C,
    0x68888880FF0F00F3,
    0xCF00F0FF01111116,
    0x30F0FF0F02222226,
    0xF0FF00F364444440,
    0xFF0F0F0C68888880,
)
# jgaeddert/liquid-dsp: src/fec/src/fec_secded3932.c
_LIQUID_39_32 = (0xC14840FF, 0x2124FF90, 0x6CFF0808, 0xFF01A444, 0x16F092A6, 0x101F7161, 0x8A820F1B)
# jgaeddert/liquid-dsp: src/fec/src/fec_secded2216.c
_LIQUID_22_16 = (0x443F, 0x13C7, 0xE1D1, 0xEE60, 0x3E8A, 0x993C)
# zapping-vbi/zvbi: src/hamm-tables.h
_TELETEXT_8_4 = (0xD, 0xB, 0x7, 0xE)
# zapping-vbi/zvbi: src/hamm-tables.h
_TELETEXT_24_18 = (0x2AD5B, 0x3366D, 0x3C78E, 0x007F0, 0x3F800, 0x25CB7)

STANDARD_CODES: dict[str, Code] = {
    code.name: code
    for code in (
        from_masks("opentitan-22-16", "standard", 16, _OPENTITAN_22_16),
        from_masks("opentitan-39-32", "standard", 32, _OPENTITAN_39_32),
        from_masks("opentitan-72-64", "standard", 64, _OPENTITAN_72_64),
        from_masks("opentitan-inv-39-32", "standard", 32, _OPENTITAN_39_32, invert=0x2A),
        from_masks("opentitan-inv-72-64", "standard", 64, _OPENTITAN_72_64, invert=0xAA),
        from_masks("liquid-72-64", "standard", 64, _LIQUID_72_64),
        from_masks("liquid-39-32", "standard", 32, _LIQUID_39_32),
        from_masks("liquid-22-16", "standard", 16, _LIQUID_22_16),
        from_masks(
            "teletext-8-4",
            "standard",
            4,
            _TELETEXT_8_4,
            invert=0x7,
            places=(1, 3, 5, 7, 0, 2, 4, 6),
        ),
        from_masks(
            "teletext-24-18",
            "standard",
            18,
            _TELETEXT_24_18,
            invert=0x1F,
            places=(2, 4, 5, 6, *range(8, 15), *range(16, 23), 0, 1, 3, 7, 15, 23),
        ),
    )
}
