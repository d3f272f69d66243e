"""A made-up sky, and a recording of it, for the demo and for trying things out."""

from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from baseband import vdif

from ..bank.pfb import PFB
from ..bank.quantizer import optimal
from ..kernels.scratch import Scratch
from ..recording.description import Description
from ..runtime.runner import Runner
from ..signals.signal import Signal
from ..streams.forward import ForwardPFB
from ..streams.stream import Stream
from ..support import clock
from ..support.atomic import Draft
from .container import ContainerWriter

#: The UTC time of the first simulated spectrum.
START = "2024-03-01T12:00:00"


class Simulation(Signal):
    """Two inputs of unit white noise, with a narrow line and a short pulse.

    Parameters
    ----------
    pfb : PFB
        The bank that will record the timestream.
    rate : Fraction
        Samples per second.
    nspectra : int
        The number of spectra that the bank will make. The first is stamped `START`.
    seed : int

    Attributes
    ----------
    line : float
        The line's frequency, in channels of the bank.
    pulse : int
        The sample at the middle of the pulse.
    """

    #: How far the line is from a channel's centre, in channels.
    LINE_OFFSET = 0.3

    def __init__(self, pfb: PFB, rate: Fraction, nspectra: int, seed: int) -> None:
        lead = (pfb.ntap - 1) * pfb.nfft // 2
        self.description = Description(
            name="simulation",
            format="simulation",
            length=nspectra * pfb.nfft + 2 * lead,
            input_shape=(2,),
            nchan=None,
            rate=rate,
            start=clock.from_text(START) - lead / rate,
            complex_data=pfb.complex_input,
        )
        self.pfb = pfb
        self.seed = seed
        self.line = round(pfb.nfft / 4) + self.LINE_OFFSET
        self.pulse = lead + nspectra // 2 * pfb.nfft + pfb.nfft // 5

    def compute(
        self, run: Runner, start: int, out: np.ndarray, scratch: Scratch
    ) -> None:
        rng = np.random.default_rng([self.seed, start])
        nfft = self.pfb.nfft
        rng.standard_normal(out=out.view(np.float32), dtype=np.float32)
        n = np.arange(start, start + len(out))
        # The pulse is a burst of noise, a sixteenth of a spectrum long.
        out[abs(n - self.pulse) <= nfft / 32] *= 6
        phase = (2 * np.pi * (self.line * n / nfft % 1)).astype(np.float32)
        line = np.exp(1j * phase) if self.pfb.complex_input else np.cos(phase)
        out += np.float32(1.5 / np.sqrt(nfft)) * line[:, None]


def record_container(sky: Simulation, name: str | Path, **options: Any) -> None:
    """Record a simulation as an ``.ipfb`` file, with the options of `ContainerWriter`."""
    stream = Stream(sky)
    with ContainerWriter(
        name,
        pfb=sky.pfb,
        sample_rate=stream.sample_rate,
        time=stream.start_time,
        **options,
    ) as file:
        for tile in sky.tiles(stream.runner, 0, stream.shape[0]):
            file.write(tile)


def record_chime(sky: Simulation, name: str | Path, overwrite: bool = False) -> float:
    """Record a simulation as 4-bit VDIF, as CHIME's correlator does.

    Returns the quantizer's step, by which stored values are multiplied to give the spectra.
    """
    spectra = ForwardPFB(Stream(sky), sky.pfb)
    quantizer, sigma = optimal(4)
    step = float(np.sqrt((sky.pfb.window**2).sum() / 2) / sigma)
    rate = int(spectra.description.rate)
    header = vdif.VDIFHeader.fromvalues(
        edv=0,
        time=spectra.start_time,
        frame_rate=spectra.sample_rate,
        nchan=1024,
        bps=4,
        complex_data=True,
        samples_per_frame=1,
    )
    with Draft(name, overwrite) as path, path.open("wb") as file:
        while count := min(1024, spectra.shape[0] - spectra.tell()):
            second, number = np.divmod(spectra.tell() + np.arange(count), rate)
            words = np.tile(np.array(header.words, "<u4"), (count, 2, 1))
            words[..., :2] += np.stack([second, number], axis=1).astype("u4")[:, None]
            words[:, 1, 3] |= 1 << 16  # The second input is thread 1.
            codes = quantizer.codes(spectra.read(count).view(np.float32) / step) + 1
            payload = (codes[..., 0:2048:2] << 4 | codes[..., 1:2048:2]).astype(
                np.uint8
            )
            file.write(np.concatenate([words.view(np.uint8), payload], axis=2).data)
    return step
