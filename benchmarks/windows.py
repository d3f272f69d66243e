"""How good the window is that `check` suggests: ``python benchmarks/windows.py``.

Each seed draws a bank, a depth in bits and a wrong first guess. Noise goes through that
bank, by plain numpy, and is inverted with the true, the guessed and the suggested window.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.signal import get_window

import baseband_ipfb as ipfb

#: The rms in counts, and the largest count, for each depth.
LEVELS = {4: (2.83, 7), 8: (20, 127)}


class Trial(NamedTuple):
    """The share of the timestream's power that is wrong, with each window."""

    true: float
    guessed: float
    suggested: float
    words: str


def draw_bank(rng, kind):
    """Return the arguments of a bank. Half have a sinc scale other than 1."""
    tapers = "hamming", "hann", "blackman", ("kaiser", round(rng.uniform(3, 10), 1))
    return {
        "ntap": int(rng.integers(3, 17)),
        "taper": tapers[kind % 4],
        "sinc_scale": round(rng.uniform(0.85, 1.1), 3) if rng.random() < 0.5 else 1,
        "sinc_offset": float(rng.choice([0, 0.5])),
    }


def draw_guess(rng, bank):
    """Return a first guess: the default, or the bank with one thing wrong."""
    other = "hann" if bank["taper"] == "hamming" else "hamming"
    guesses = [
        {"ntap": 8 if bank["ntap"] == 4 else 4},
        bank | {"taper": other},
        bank | {"ntap": bank["ntap"] + int(rng.choice([-1, 1, 2]))},
        bank | {"sinc_scale": bank["sinc_scale"] + rng.choice([-0.02, 0.02])},
    ]
    return guesses[rng.integers(len(guesses))]


def record(x, bps, ntap, taper, sinc_scale, sinc_offset):
    """Return the rounded spectra of frames of shape (time, nfft).

    The Nyquist channel is kept, since the error from losing it would hide a poor window's.
    """
    nfft = x.shape[1]
    count = len(x) - ntap + 1
    place = (np.arange(ntap * nfft) + sinc_offset) / nfft - ntap / 2
    window = get_window(taper, len(place), False) * np.sinc(sinc_scale * place)
    taps = window.reshape(ntap, nfft).astype("f4")
    spectra = scipy.fft.rfft(sum(x[t : t + count] * taps[t] for t in range(ntap)))
    parts = spectra.view("f4")
    rms, top = LEVELS[bps]
    return np.rint(parts * (rms / parts.std())).clip(-top, top).view("c8")


def trial(seed, nfft=512, count=8192):
    """Run one seed, on so many spectra."""
    rng = np.random.default_rng(seed)
    bank = draw_bank(rng, seed)
    guess = ipfb.PFB(nfft, **draw_guess(rng, bank))
    bps = (4, 8)[seed // 4 % 2]
    x = rng.standard_normal((count + bank["ntap"] - 1, nfft), "f4")
    spectra = record(x, bps, **bank)
    middle = slice(count // 4 * nfft, count // 2 * nfft)
    truth = x.ravel()[(bank["ntap"] - 1) * nfft // 2 :][middle].astype(float)

    def error(pfb):
        """After the best gain, and the best shift by whole samples."""
        with ipfb.InversePFB(spectra, pfb, workers=1) as stream:
            stream.seek(middle.start)
            y = stream.read(len(truth)).astype(float)
        overlap = scipy.fft.irfft(scipy.fft.rfft(y) * scipy.fft.rfft(truth).conj())
        return 1 - abs(overlap).max() ** 2 / (y @ y) / (truth @ truth)

    found = ipfb.check(spectra, guess)
    banks = ipfb.PFB(nfft, **bank), guess, found.pfb or guess
    suggested = found.ntap, found.taper, found.sinc_scale, found.sinc_offset
    words = f"{bps} bits, {tuple(bank.values())}; suggested {suggested}"
    return Trial(*map(error, banks), words)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--banks", type=int, default=50)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--nfft", type=int, default=512)
    parser.add_argument("--spectra", type=int, default=8192)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    trials = []
    print("seed   true  guessed  suggested")
    for seed in range(arguments.first, arguments.first + arguments.banks):
        trials.append(trial(seed, arguments.nfft, arguments.spectra))
        print("{:3} {:7.3%} {:8.3%} {:10.3%}  {}".format(seed, *trials[-1]), flush=True)
    over_guess = [each.suggested / each.guessed for each in trials]
    over_true = np.array([each.suggested / each.true for each in trials])
    print(f"Error over the guess's: at worst {max(over_guess):.3f}")
    print(
        f"Error over the true window's: at worst {over_true.max():.3f}, "
        f"and within 1.2 for {(over_true <= 1.2).sum()} of {len(trials)}"
    )
