"""Folders of ALBATROS files, from stations that see one sky."""

import numpy as np
from builders import START
from fields import Field, window
from recorders import sparrow
from reference import noise
from scipy import fft

WIDTH, PER_PACKET = 250e6 / 4096, 8
PLACES = (79.415, -90.747, 190.0), (79.44, -90.95, 320.0)


class Band:
    """Noise in ``size`` channels about ``centre``, of which stations share ``coherence``.

    Each of two stations has two feeds, and only like feeds share anything.
    """

    def __init__(self, centre, size, spectra, coherence=0.5, seed=0):
        rng, self.size = np.random.default_rng(seed), size
        common, *own = fft.fft(noise(rng, (3, 2, spectra * size), complex_data=True))
        self.fields = [
            [
                Field(feed, size * WIDTH, centre)
                for feed in coherence**0.5 * common + (1 - coherence) ** 0.5 * each
            ]
            for each in own
        ]

    def spectra(self, station, channels, count, first=0.0, delay=None, mixer=0.0):
        """Return ``(count, 2, nchan)`` of unit rms, from ``first`` seconds after START.

        Sampling slowly folds the band just as the whole bank would. Beyond 125 MHz, or below a
        ``mixer``, it is a lower sideband. ``delay`` is a function of the reference's seconds.
        """
        size, fields = self.size, self.fields[station]
        t = sent = first + (np.arange((count + 3) * size) / size - 1.5) / WIDTH
        for _ in range(3 * bool(delay)):
            sent = t - delay(sent)
        x = np.array([each(sent) for each in fields]) * np.exp(-2j * np.pi * mixer * t)
        x = x.conj() if mixer or fields[0].centre > 125e6 else x
        frames, taps = x.reshape(2, -1, size), window(size).reshape(4, -1)
        spectra = fft.fft(sum(frames[:, r : count + r] * taps[r] for r in range(4)))
        spectra = spectra[..., np.array(channels) % size].swapaxes(0, 1)
        return spectra / spectra.real.std()


def save(folder, spectra, channels, place, counter=0, bits=4, files=1, keep=None):
    """Write spectra as so many files. ``keep`` says which packets arrive."""
    counts = np.rint(2.83 * spectra.copy().view(float)).clip(-7, 7).view(complex)
    packets = sparrow.packets(
        counts if bits == 4 else spectra, PER_PACKET, counter, bits
    )
    folder.mkdir()
    for n, numbers in enumerate(np.array_split(range(len(packets)), files)):
        if kept := [packets[k] for k in numbers if keep is None or keep[k]]:
            unix = int(START.unix) + n  # The names only need to be roughly right.
            header = sparrow.header(channels, PER_PACKET, unix, bits, place)
            (folder / f"{unix}.raw").write_bytes(header + b"".join(kept))
    return folder
