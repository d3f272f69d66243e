"""The bank comes from the file, where the file settles it."""

import json

import astropy.units as u
import baseband
import baseband.data
import builders
import numpy as np
import pytest
import stations
from builders import UNIX, opened
from numpy.testing import assert_array_equal
from recorders import (
    chime_frb,
    guppi_daq,
    hpguppi,
    kotekan,
    lofar_station,
    noise,
    psrdada,
    save,
    udp_packet_manager,
)

import baseband_ipfb as ipfb
from baseband_ipfb.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*does not fit this bank")
COUNTS, WHOLE = noise((512, 2, 12), 2.5, 7), noise((24, 2, 1024), 2.5, 7)
BEAM = kotekan.pulsar(noise((1250, 2, 4), 2, 7), [[7, 8, 9, 10]], UNIX)
SUBBANDS = {"channels": range(100, 112)}

#: A file, its preset, and what else it needs.
SETTLED = {
    "ARO": (kotekan.aro(WHOLE, UNIX), "chime", {}),
    "no station": (builders.vdif(WHOLE, first=390620), "chime", {}),
    "CHIME/Pulsar": (BEAM, "chime", {}),
    "ALBATROS": (builders.albatros(COUNTS[:500], range(500, 512)), "albatros", {}),
    "MeerKAT 1k": (psrdada.meerkat(COUNTS), "meerkat-1k", SUBBANDS),
    "MeerKAT 4k": (psrdada.meerkat(COUNTS, fenchan=4096), "meerkat-4k", SUBBANDS),
    "MeerKAT GUPPI": (hpguppi.meerkat(COUNTS[:, None], 256), "meerkat-4k", {}),
    "GUPPI": (guppi_daq.blocks(COUNTS, 128), "guppi", {}),
    "Listen": (hpguppi.green_bank(COUNTS, 128), "breakthrough-listen", {}),
    "LOFAR": (lofar_station.packets(COUNTS, UNIX), "lofar", SUBBANDS),
    "LOFAR DADA": (udp_packet_manager.dada(COUNTS, 100, UNIX, 0), "lofar", {}),
    "LOFAR GUPPI": (udp_packet_manager.guppi(COUNTS, 100, UNIX, 0), "lofar", {}),
    "LWA": (stations.lwa(COUNTS[:, None], range(600, 612)), "lwa", {}),
    "OVRO-LWA": (stations.ovro(COUNTS[:, None]), "lwa", {}),
}
ELSEWHERE = kotekan.aro(WHOLE, UNIX)
ELSEWHERE[..., 12] = ord("x")
#: A file, and what is said of it.
UNSETTLED = {
    "VEGAS": (
        guppi_daq.blocks(COUNTS, 128, BACKEND="VEGAS"),
        "'guppi' or 'breakthrough",
    ),
    "ATA": (hpguppi.ata(COUNTS[:, None], 128), "'ata' and PFB"),
    "MeerKAT": (psrdada.meerkat(COUNTS, ADC_SAMPLE_RATE=None), "1k', 'meerkat-4k"),
    "DADA": (builders.dada(COUNTS), "nothing in it names"),
    "another rate": (builders.vdif(WHOLE, rate=8), "size of 'chime'"),
}


def info(capsys, *arguments):
    assert main(["info", "--json", *map(str, arguments)]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize("kind", SETTLED)
def test_a_file_inverts_as_with_its_preset(tmp_path, kind):
    pieces, preset, options = SETTLED[kind]
    path = save(tmp_path / f"{UNIX}.raw", pieces)
    own, given = opened(path, **options), opened(path, preset, **options)
    assert (own.pfb, own.start_time) == (ipfb.PFB.preset(preset), given.start_time)
    assert_array_equal(own.read(4096), given.read(4096))
    assert given.info.pfb_reason == "given" != own.info.pfb_reason
    assert preset in repr(own.info)


def test_chime_frb(tmp_path):
    path = chime_frb.beamformed(tmp_path / "a.h5", COUNTS, range(12))
    assert opened(path).pfb == ipfb.PFB.preset("chime")


@pytest.mark.parametrize("kind", UNSETTLED)
def test_otherwise_the_candidates_are_named(tmp_path, capsys, kind):
    pieces, said = UNSETTLED[kind]
    path = save(tmp_path / "a", pieces)
    with pytest.raises(TypeError, match=f"pfb is not given.*{said}"):
        opened(path)
    summary = info(capsys, path)
    assert said.replace("PFB", "--nfft 8192 --ntap 8") in summary["pfb_reason"]
    assert "pfb" not in summary


def test_frames_like_chimes_from_another_station_need_their_rate(tmp_path):
    path = save(tmp_path / "a", ELSEWHERE)
    with pytest.raises(ValueError, match="pfb such as 'chime'"):
        opened(path)
    assert opened(path, sample_rate=390625 * u.Hz).pfb == ipfb.PFB.preset("chime")


def test_our_own_guppi_is_not_green_banks(tmp_path):
    source = opened(save(tmp_path / "a", SETTLED["GUPPI"][0]))
    ipfb.write(ipfb.Rechannelize(source, 2), tmp_path / "b.raw")
    with pytest.raises(TypeError, match="software wrote it"):
        opened(tmp_path / "b.raw")


def test_baseband_keeps_its_own_formats(tmp_path):
    path = baseband.data.SAMPLE_PUPPI
    assert baseband.file_info(path).format == "guppi"
    with baseband.open(path) as fh:
        assert not isinstance(fh, ipfb.InversePFB)


def test_a_baseband_stream_settles_it_too(tmp_path):
    path = save(tmp_path / "a", SETTLED["ARO"][0])
    expected = opened(path, "chime").read()
    rate = {"sample_rate": 390625 * u.Hz}
    with baseband.open(path, "rs", format="vdif", **rate) as fh:
        assert_array_equal(ipfb.InversePFB(fh).read(), expected)
    with opened(path, raw_options=rate) as fh:
        np.testing.assert_allclose(fh.read(), expected, atol=1e-4 * expected.std())


def test_spectra_in_vdifs_own_order_do_not_get_chimes_bank(tmp_path):
    path = save(tmp_path / "a", SETTLED["ARO"][0])
    with pytest.warns(UserWarning, match="pass pfb='chime'"):
        spectra = ipfb.open_spectra(path, sample_rate=390625 * u.Hz)
    with pytest.raises(TypeError, match="not read as such"):
        ipfb.InversePFB(spectra)


def test_commands_say_it_and_may_adjust_it(tmp_path, capsys):
    path = save(tmp_path / "a", SETTLED["LOFAR"][0])
    bare = info(capsys, path)
    assert bare["pfb_reason"].startswith("'lofar', as it holds the packets")
    assert bare["channels"] == 12
    tuned = info(capsys, path, "--channels", "100..111", "--frequency", "100MHz")
    assert "'lofar'" in tuned["pfb"]
    assert tuned["channel_range_mhz"][0] == 100 + 100 * 0.1953125
    assert (
        info(capsys, path, "--nfft", "1024", "--channels", "0..11")["pfb_reason"]
        == "given"
    )


def test_the_recordings_sideband_is_not_the_outputs(tmp_path, capsys):
    path = save(tmp_path / "a", SETTLED["ARO"][0])
    assert main(["info", str(path), "--sideband", "upper"]) == 0
    assert "--output-sideband" in capsys.readouterr().err
