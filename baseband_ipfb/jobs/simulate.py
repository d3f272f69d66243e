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

START = "2024-03-01T12:00:00"


class Simulation(Signal):
    """Two inputs of unit white noise, with a narrow line and a short pulse.

    It is long enough for ``nspectra`` spectra, the first of which is stamped `START`.
    """

    #: The line lies this many channels up, as a share of the bank plus a part of one.
    LINE = (0.25, 0.3)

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
        self.pfb, self.seed = pfb, seed
        self.line = round(self.LINE[0] * pfb.nfft) + self.LINE[1]
        self.pulse = lead + nspectra // 2 * pfb.nfft + pfb.nfft // 5

    def compute(
        self, run: Runner, start: int, out: np.ndarray, scratch: Scratch
    ) -> None:
        rng, nfft = np.random.default_rng([self.seed, start]), self.pfb.nfft
        rng.standard_normal(out=out.view(np.float32), dtype=np.float32)
        n = np.arange(start, start + len(out))
        # The pulse is a burst of noise, a sixteenth of a spectrum long.
        out[abs(n - self.pulse) <= nfft / 32] *= 6
        phase = (2 * np.pi * (self.line * n / nfft % 1)).astype(np.float32)
        line = np.exp(1j * phase) if self.pfb.complex_input else np.cos(phase)
        out += np.float32(1.5 / np.sqrt(nfft)) * line[:, None]


def record_container(sky: Simulation, name: str | Path, **options: Any) -> None:
    """Write an ``.ipfb`` file."""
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
    """Write 4-bit VDIF as CHIME's correlator does, and return its step."""
    spectra, (quantizer, sigma) = ForwardPFB(Stream(sky), sky.pfb), optimal(4)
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
            words[:, 1, 3] |= 1 << 16
            codes = quantizer.codes(spectra.read(count).view(np.float32) / step) + 1
            payload = (codes[..., 0:2048:2] << 4 | codes[..., 1:2048:2]).astype(
                np.uint8
            )
            file.write(np.concatenate([words.view(np.uint8), payload], axis=2).data)
    return step
