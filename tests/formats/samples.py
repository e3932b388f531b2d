"""Small files in each instrument's layout, written here from the values in SIGNAL."""

import struct

import numpy as np

WAVELENGTHS = [400.0, 410.0, 420.0, 430.0]
SIGNAL = [1.5, 2.25, -0.125, 4.0]


def rows(separator, mark="."):
    pairs = zip(WAVELENGTHS, SIGNAL, strict=True)
    return "".join(f"{x:.2f}{separator}{y:.3f}\r\n".replace(".", mark) for x, y in pairs)


def jcamp(data, form="##XYDATA=(X++(Y..Y))", points=4, factor=0.125):
    return (
        "##TITLE=Simulated\n##JCAMP-DX=5.01 $$ a comment\n##LONG DATE=2026/03/04 10:00\n"
        f"##XUNITS=NANOMETERS\n##YUNITS=ARBITRARY UNITS\n##FIRSTX=400\n##LASTX=430\n"
        f"##YFACTOR={factor}\n##NPOINTS={points}\n{form}\n{data}\n##END=\n"
    )


def spc(order="<", floats=True, spectra=1):
    exponent = -128 if floats else 4
    version, flags = 0x4B if order == "<" else 0x4C, 4 * (spectra > 1)
    packed_date = 2026 << 20 | 3 << 16 | 4 << 11
    fields = (flags, version, exponent, 4, 400, 430, spectra, 3, 4, packed_date)
    heading = struct.pack(f"{order}BBxbIddIBBxxI", *fields).ljust(512, b"\0")
    values = np.array(SIGNAL) * (1 if floats else 2**28)
    each = struct.pack("xb", exponent).ljust(32, b"\0")
    return heading + (each + values.astype(order + ("f4" if floats else "i4")).tobytes()) * spectra


def old_spc():
    heading = struct.pack("<BBhfffBBHBB", 0, 0x4D, 4, 4, 400, 430, 3, 4, 2026, 3, 4)
    words = [divmod(int(value * 2**28), 2**16) for value in SIGNAL]
    return heading.ljust(256, b"\0") + b"".join(struct.pack("<hH", *pair) for pair in words)


def opus():
    def parameters(**values):
        packed = b""
        for name, value in values.items():
            kind = [int, float, bytes].index(type(value))
            content = value if kind == 2 else struct.pack("<" + "id"[kind], value)
            packed += struct.pack("<4sHH", name.encode(), kind, len(content) // 2) + content
        return packed + b"END".ljust(8, b"\0")

    status = parameters(NPT=4, FXV=0.4, LXV=0.43, CSF=0.5, DXU=b"MI\0\0", DAT=b"04/03/2026\0\0")
    blocks = {
        0x100F: (np.array(SIGNAL, "<f4") * 2).tobytes(),
        0x101F: status,
        0x20: parameters(SRN=b"1135\0\0\0\0"),
    }
    directory, offset = b"", 24 + 12 * 4
    for code, content in blocks.items():
        directory += struct.pack("<III", code, len(content) // 4, offset)
        offset += len(content)
    heading = b"\n\n\xfe\xfe" + struct.pack("<dIII", 920622, 24, 4, 3)
    return heading + directory + bytes(12) + b"".join(blocks.values())


OCEAN = {"serial": "USB2+X001", "exposure_ms": 20, "date": "2026-03-04"}
AVANTES = {"serial": "1234567U1", "exposure_ms": 6.5}
DATED = {"date": "2026-03-04"}
FILES = {
    "ocean, Spanish": (
        (
            "Archivo de datos\r\n++++++++\r\nFecha: mié mar 04 10:00:00 CET 2026\r\n"
            "Espectrómetros: USB2+X001\r\nTiempo de integración (µseg): 20000 (USB2+X001)\r\n"
            f">>>>>Comienza Data<<<<<\r\n{rows(chr(9), ',')}>>>>>Data final<<<<<\r\n"
        ).encode("cp1252"),
        OCEAN,
    ),
    "ocean, German": (
        (
            "Data from a.txt Node\n\nDatum: 04.03.2026\nSpektrometer: USB2+X001\n"
            f"Integrationszeit (Sek): 2,000000E-2\n>>>>>Beginn<<<<<\n{rows(chr(9), ',')}"
        ).encode("utf-16"),
        OCEAN,
    ),
    "ocean, OOIBase32": (
        "OOIBase32 Version 2.0 Data File\nDate: 03-04-2026, 10:00:00\n"
        "Spectrometer Serial Number: USB2+X001\nSpectrometer Channel: Master\n"
        f"Integration Time (msec): 20\n>>>>>Begin Spectral Data<<<<<\n{rows(chr(9))}"
        ">>>>>End Spectral Data<<<<<\n",
        OCEAN,
    ),
    "ocean, Jaz": (
        "Jaz Data File\nDate: Wed Mar 04 10:00:00 2026\nSpectrometers: USB2+X001\n"
        "Integration Time (usec): 20000 (USB2+X001)\n>>>>>Begin Processed Spectral Data<<<<<\n"
        "W\tD\tR\tS\tP\n" + rows("\t1\t2\t3\t") + ">>>>>End Processed Spectral Data<<<<<\n",
        OCEAN,
    ),
    "avantes, French": (
        (
            "1234567U1- \r\nTemps d'intégration: 6,50 ms\r\nMoyenne: 20 scans\r\n"
            f"Onde ;Noir ;Référence;Absorbance\r\n"
            f"[nm] ;[counts];[counts];[A.U]\r\n{rows(';1;2;', ',')}"
        ).encode("cp1252"),
        AVANTES,
    ),
    "avantes, irradiance": (
        "\nIntegration time [ms]: 6.50\nData measured with spectrometer [name]: 1234567U1\n"
        "Wave;Dark;Ref;Sample;Absolute Irradiance;Photon Counts\n"
        "[nm];[counts];[counts];[counts];[µWatt/cm²/nm];[µMol/s/m²/nm]\n\n"
        + rows(";1;2;3;").replace("\r", ";9\r"),
        AVANTES,
    ),
    "optronic": (
        '"Standard of irradiance, S/N: F-100","[W/(cm^2 nm)]",03/04/26,400,430,0\r\n' + rows(",\t"),
        {"source_serial": "F-100", **DATED},
    ),
    "optronic, values alone": (
        '"Sphere","[W/(sr cm^2 nm)]","03/04/2026",400,430,10\n' + "\n".join(map(str, SIGNAL)),
        DATED,
    ),
    "jcamp, plain": (jcamp("400 12 18\n420 -1, 3.2E+01"), DATED),
    "jcamp, packed": (jcamp("400+12+18-1+32"), DATED),
    "jcamp, squeezed": (jcamp("400A2A8aC2"), DATED),
    "jcamp, differences": (jcamp("400A2O\n410A8j9L3\n430C2"), DATED),
    "jcamp, pairs": (jcamp(rows(", ", ","), "##XYPOINTS=(XY..XY)", factor=1), DATED),
    "spc": (spc(), DATED),
    "spc, big-endian integers": (spc(">", floats=False), DATED),
    "spc, old": (old_spc(), DATED),
    "opus": (opus(), {"serial": "1135", **DATED}),
}
