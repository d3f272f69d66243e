"""Commands that make up their own data."""

import tempfile
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from . import options as shared
from .headings import command
from .inspect import save
from .options import FREQUENCY, as_bank, bank

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .. import InversePFB
    from ..jobs.simulate import Simulation


@command("output pfb spectra bps saved input-rate seed")
@shared.output("An .ipfb file; or .vdif, for CHIME.")
@bank
@click.option(
    "--input-rate", type=FREQUENCY, help="Samples per second. [default: the preset's]"
)
@click.option(
    "--spectra",
    type=click.IntRange(1),
    default=4096,
    show_default=True,
    help="How many to record.",
)
@click.option("--bps", default=4, show_default=True, help="Bits: 1, 2, 4 or 8.")
@click.option("--saved", type=float, help="Share of raw samples to save, as 0.03.")
@click.option(
    "--seed", type=click.IntRange(0), default=0, show_default=True, help="Of the noise."
)
def simulate(
    output: str,
    input_rate: Any,
    spectra: int,
    bps: int,
    saved: float | None,
    seed: int,
    overwrite: bool,
    **options: Any,
) -> None:
    """Record noise with a narrow line and a short pulse.

    \b
    Examples:
      ipfb simulate --pfb chime -o test.vdif
      ipfb simulate --nfft 512 --input-rate 64MHz --saved 0.03 -o test.ipfb
    """
    from .. import PFB, plan_prior
    from ..jobs.simulate import Simulation, record_chime, record_container
    from ..support import clock

    click.get_current_context().obj["files"] = (output,)
    chime, suffix = PFB.preset("chime"), Path(output).suffix.lower()
    pfb = as_bank(options) or chime
    rate = pfb.instrument.input_rate
    if input_rate is not None:
        rate = clock.rate_of("--input-rate", input_rate)
    if rate is None:
        raise ValueError(
            "this bank has no usual rate. Give one, as --input-rate 64MHz."
        )
    sky = Simulation(pfb, rate, spectra, seed)
    as_chime = pfb == chime and rate == chime.instrument.input_rate
    if suffix == ".ipfb":
        mask = None if saved is None else plan_prior(pfb, saved, phi=pfb.phi(bps))
        record_container(sky, output, bps=bps, prior=mask, overwrite=overwrite)
    elif suffix == ".vdif" and as_chime and bps == 4 and saved is None:
        record_chime(sky, output, overwrite)
    else:
        raise ValueError(
            "use the extension .ipfb; or .vdif, for CHIME at 4 bits with nothing saved."
        )
    click.echo(f"{output}: {spectra} spectra of 2 inputs")


@click.command()
@shared.output("Figure to save.", default="demo.png", show_default=True)
def demo(output: str, overwrite: bool) -> None:
    """Simulate a CHIME recording, invert it, and show the result.

    \b
    Example:
      ipfb demo -o demo.png
    """
    import baseband.data

    from .. import PFB, measured_error, predicted_error
    from ..jobs.simulate import Simulation, record_chime
    from ..streams.stream import Stream

    pfb = PFB.preset("chime")
    sky = Simulation(pfb, Fraction(800_000_000), 4096, seed=0)
    click.echo(
        "Recording noise, a line and a pulse with CHIME's filter bank, at 4 bits ..."
    )
    with tempfile.TemporaryDirectory() as folder:
        step = record_chime(sky, name := Path(folder) / "demo.vdif")
        with baseband.open(name, "rs", format="ipfb", pfb="chime") as fh:
            estimate = step * fh.read()
            truth = Stream(sky)
            truth.seek(fh.start_time)
            delta = measured_error(truth.read(len(estimate)), estimate, pfb, 64)
            expected = predicted_error(pfb, fh.phi, 64)
            click.echo(
                f"Inverted {fh.shape[0]} samples of 2 inputs, with phi = {fh.phi}."
            )
            click.echo("Error power against the truth, in channels 64 times finer:")
            for place, pick in (("at a channel's centre", min), ("at its edge", max)):
                click.echo(
                    f"  {place:22}{pick(delta):6.2%}  (predicted {pick(expected):.2%})"
                )
            save(_figure(fh, sky), output, overwrite)
    click.echo(f"Saved {output}.")
    with baseband.open(
        baseband.data.SAMPLE_AROCHIME_VDIF, "rs", format="ipfb", pfb="chime"
    ) as fh:
        samples = fh.read()
        click.echo(
            f"Baseband's real ARO sample gives {len(samples)} samples of {samples.shape[1]} "
            f"inputs at {fh.sample_rate.to('MHz')}, from {fh.start_time.isot}."
        )


def _figure(fh: "InversePFB", sky: "Simulation") -> "Figure":
    """Draw the line and the pulse, as recorded and as recovered."""
    import numpy as np
    from matplotlib.figure import Figure

    from .. import Rechannelize

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    fine, nfft, width = Rechannelize(fh, 64, flatten=True), fh.pfb.nfft, 0.390625
    recorded, line = abs(fh.ih.read()) ** 2, 800 - sky.line * width
    before = {
        "color": "0.45",
        "lw": 2,
        "drawstyle": "steps-mid",
        "label": "Recorded channels",
    }
    after = {"color": "C3", "lw": 1}

    coarse, narrow = recorded.mean((0, 1)), (abs(fine.read()) ** 2).mean((0, 1))
    left.semilogy(
        800 - width * np.arange(len(coarse)), coarse / np.median(coarse), **before
    )
    left.semilogy(
        fine.frequency.value,
        narrow / np.median(narrow),
        label="Rechannelized ×64",
        **after,
    )
    left.set(
        xlim=(line - 1, line + 1), xlabel="Sky frequency (MHz)", title="A narrow line"
    )
    left.set(ylabel="Power over the noise", ylim=(0.5, 200))
    left.locator_params("x", nbins=5)

    pulse, us = sky.pulse - 3 * nfft // 2, 1e6 / fh.sample_rate.value
    frames = pulse // nfft + np.arange(-3, 4)
    fh.seek(frames[0] * nfft)
    power = (fh.read(7 * nfft) ** 2).reshape(-1, 64).mean(1)
    coarse = recorded.mean((1, 2))
    times = frames[0] * nfft + 32 * np.arange(len(power)) + 16
    right.plot(
        ((frames + 0.5) * nfft - pulse) * us,
        coarse[frames] / np.median(coarse),
        **before,
    )
    right.plot(
        (times - pulse) * us,
        power / np.median(power),
        label="Inverted timestream",
        **after,
    )
    right.set(xlim=(-6, 6), xlabel="Time from the pulse (µs)", title="A 0.16 µs pulse")
    for ax in (left, right):
        ax.legend(loc="upper right", frameon=False)
    return figure
