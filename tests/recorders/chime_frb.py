"""CHIME/FRB's beamformed HDF5: baseband_analysis, core/{bbdata,dedispersion,sampling}.py.

That library conjugates a file without ``conjugate_beamform`` as it loads it. So ``DM``
describes the values after that, and such a file holds the conjugate of the filter's output.
"""

import h5py
import numpy as np


def dedisperse(beam, centres, dm):
    """Filter each channel of (channel, beam, time), up to its first missing sample."""
    out = np.full_like(beam, np.nan)
    for channel, centre in enumerate(centres):
        missing = np.flatnonzero(np.isnan(beam[channel]).any(axis=0))
        length = missing[0] if len(missing) else beam.shape[2]
        if length:
            offset = np.fft.fftfreq(length, 2.56)
            turns = 1e6 / 2.41e-4 * dm * offset**2 / (offset + centre) / centre**2
            spectrum = np.fft.fft(beam[channel, :, :length])
            spectrum *= np.exp(2j * np.pi * turns)
            out[channel, :, :length] = np.fft.ifft(spectrum)
    return out


def padded(counts, ids, starts, every_id):
    """Return the counts and starts of ``every_id``, with zeros in the channels that were lost."""
    full = np.zeros((*counts.shape[:2], len(every_id)), counts.dtype)
    full[..., np.searchsorted(every_id, ids)] = counts
    return full, np.round(np.interp(every_id, ids, starts)).astype(int)


def beamformed(
    path,
    counts,
    ids,
    starts=None,
    dm=None,
    conjugate_beamform=1,
    time_sel=None,
    serials=None,
    event_id=1,
):
    """Write a file. ``starts`` are the channels' first spectra, from the earliest.

    A cut with ``time_sel`` picks from the data and their index, and leaves time0 alone.
    Files from before October 2020 have no ``conjugate_beamform``: pass None.
    """
    offsets = np.arange(len(counts))
    if time_sel is not None:
        counts, offsets = counts[time_sel], offsets[time_sel]
    ids = np.array(ids)
    starts = np.zeros(len(ids), int) if starts is None else np.array(starts)
    centres = 800 - 0.390625 * ids
    beam = counts.transpose(2, 1, 0).astype("c8")
    if dm:
        beam = dedisperse(beam, centres, dm)
    with h5py.File(path, "w") as file:
        file.attrs["delta_time"] = 2.56e-6
        file.attrs["event_id"] = event_id
        file["tiedbeam_baseband"] = beam if conjugate_beamform else beam.conj()
        if conjugate_beamform is not None:
            file["tiedbeam_baseband"].attrs["conjugate_beamform"] = conjugate_beamform
        if dm is not None:
            file["tiedbeam_baseband"].attrs["DM"] = dm
        file["index_map/freq"] = np.rec.fromarrays(
            [centres, ids], dtype=[("centre", "f8"), ("id", "u4")]
        )
        file["index_map/time"] = np.rec.fromarrays(
            [offsets, offsets * 2.56e-6],
            dtype=[("offset_fpga", "u8"), ("offset_s", "f8")],
        )
        if serials is not None:
            file["index_map/input"] = np.array(
                list(enumerate(serials)),
                [("chan_id", "u2"), ("correlator_input", "S32")],
            )
        file["time0"] = np.rec.fromarrays(
            [10**9 + starts, np.full(len(ids), 1.6e9), starts * 2.56e-6],
            dtype=[("fpga_count", "u8"), ("ctime", "f8"), ("ctime_offset", "f8")],
        )
    return path
