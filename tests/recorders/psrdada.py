"""DADA files as dspsr unpacks them.

demorest/dspsr: Kernel/Classes/ASCIIObservation.C and BitUnpacker.C, and
Kernel/Formats/kat/MeerKATUnpacker.C. MeerKAT's cards and their digits are those of a
real header.
"""

from fractions import Fraction

from . import pairs


def _file(cards, payload):
    cards = {
        "HDR_VERSION": "1.0",
        "HDR_SIZE": 4096,
        "NBIT": 8,
        "NDIM": 2,
        "UTC_START": "2023-02-25-01:00:00",
        "OBS_OFFSET": 0,
        "FILE_SIZE": len(payload),
    } | cards
    lines = [f"{key:19} {value}\n" for key, value in cards.items() if value is not None]
    return "".join(lines).encode().ljust(4096, b"\0") + payload


def generic(counts, dtype="i1", **cards):
    """Time, channel, polarization: the order of any instrument dspsr does not know."""
    _, npol, nchan = counts.shape
    own = {"FREQ": 1400, "BW": nchan, "NCHAN": nchan, "NPOL": npol, "TSAMP": 1}
    return _file(own | cards, pairs(counts.transpose(0, 2, 1), dtype))


def meerkat(counts, first=0, fenchan=1024, adc_rate=1_712_000_000, **cards):
    """Heaps of 256 spectra of channels from ``first`` on, in the second Nyquist zone."""
    _, npol, nchan = counts.shape
    width = Fraction(adc_rate, 2 * fenchan * 10**6)
    own = {
        "INSTRUMENT": "MKBF",
        "TELESCOPE": "MeerKAT",
        "ADC_SAMPLE_RATE": adc_rate,
        "BW": f"{float(nchan * width):f}",
        "FREQ": f"{float((fenchan + first + Fraction(nchan - 1, 2)) * width):f}",
        "NCHAN": nchan,
        "NPOL": npol,
        "TSAMP": f"{float(1 / width):.15f}",
        "RESOLUTION": 256 * npol * nchan * 2,
        "PICOSECONDS": 0,
    } | cards
    heaps = counts.reshape(-1, 256, npol, nchan)
    if own["INSTRUMENT"] == "MKBFRo":
        heaps = heaps.reshape(-1, 128, 2, npol, nchan)[:, :, ::-1].reshape(heaps.shape)
    return _file(own, pairs(heaps.transpose(0, 2, 3, 1)))
