"""CHIME's VDIF: kotekan/kotekan.

lib/dpdk/iceBoardVDIF.hpp and invalidateVDIFframes.cpp for ARO, and
lib/stages/pulsarPostProcess.cpp for CHIME/Pulsar. Both count seconds as Unix time less
that of the epoch, and put the real part in the high nibble, offset by 8.
"""

import numpy as np

from . import nibbles

EPOCHS = {0: 946684800, 36: 1514764800}


def _frames(payload, unix, first, per_second, epoch, nchan, threads):
    """Frames (time, thread, byte), and a view of their headers' words."""
    frames = np.zeros((*payload.shape[:2], 32 + payload.shape[2]), "u1")
    frames[..., 32:] = payload
    words = frames.view("<u4")[..., :8]
    seconds, number = np.divmod(first + np.arange(len(frames))[:, None], per_second)
    words[..., 0] = unix - EPOCHS[epoch] + seconds
    words[..., 1] = epoch << 24 | number
    words[..., 2] = 1 << 29 | (nchan.bit_length() - 1) << 24 | frames.shape[2] // 8
    words[..., 3] = 1 << 31 | 3 << 26 | np.array(threads) << 16
    return frames, words


def aro(counts, unix, first=0, epoch=36):
    """Frames of one spectrum of one input. The epoch was 0 until September 2019."""
    payload = nibbles(counts.real + 8, counts.imag + 8)
    threads = range(counts.shape[1])
    frames, words = _frames(payload, unix, first, 390625, epoch, 1024, threads)
    words[..., 3] |= 0x4151
    return frames


def lose(frames, which, stale=0):
    """Lost frames keep what the buffer held, but for the invalid bit."""
    frames[which] = stale
    frames[which, :, 3] |= 0x80


def pulsar(counts, ids, unix, first=0, listed=True, frequency_first=True):
    """Frames of 625 spectra of a beam. ``ids`` (node, 4) are the channels of ``counts``.

    The header has ``listed`` a node's other three channels since 2020-10-07. Before,
    they were its first plus multiples of 256. The payload has been ordered
    ``frequency_first`` since 2020-11-17, and from that release on
    lib/hsa/kernels/tracking_beamformer_nbeam.cl truncates where it had been rounded.
    """
    ids = np.array(ids)
    data = counts.reshape(-1, 625, 2, len(ids), 4)
    data = data.transpose((0, 3, 4, 1, 2) if frequency_first else (0, 3, 1, 4, 2))
    zero = 8 if frequency_first else 8.5
    parts = (np.clip(part + zero, 0, 15) for part in (data.real, data.imag))
    payload = nibbles(*parts).reshape(-1, len(ids), 5000)
    frames, words = _frames(payload, unix, first, 625, 36, 8, ids[:, 0])
    words[..., 4] = 3  # The beam.
    words[..., 5] = 48  # Its scaling.
    words[..., 7] = 5325 << 16 | 14458  # Hundredths of RA, and of declination + 90°.
    if listed:
        words[..., 3] |= ids[:, 0].astype("u4") % 256
        words[..., 6] = ids[:, 1] | ids[:, 2] << 10 | ids[:, 3] << 20
    return frames
