"""What the first release offered, and the files that it wrote, must keep working.

``data/release1`` was made by that release and is never rewritten. In its list of
arguments, ``*name`` is keyword-only and ``**name`` takes any keyword.
"""

import inspect
import json
from functools import reduce
from importlib.metadata import entry_points
from pathlib import Path

import astropy.units as u
import baseband
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import mismatch

import baseband_ipfb as ipfb
import baseband_ipfb.plots
from baseband_ipfb.cli import main
from baseband_ipfb.solvers.coloured import LEAKAGE

FOLDER = Path(__file__).parent / "data" / "release1"
SURFACE = json.loads((FOLDER / "surface.json").read_text())
VALUES = dict(np.load(FOLDER / "values.npz"))
BANK = ipfb.PFB(8, frequency=600 * u.MHz, sideband=-1)


def arguments(function):
    for p in inspect.signature(function).parameters.values():
        stars = {p.KEYWORD_ONLY: "*", p.VAR_KEYWORD: "**"}.get(p.kind, "")
        yield stars + p.name + ("" if p.default is p.empty else f"={p.default!r}")


@pytest.mark.parametrize(("name", "released"), SURFACE["calls"].items())
def test_arguments_keep_their_names_places_and_defaults(name, released):
    found = list(arguments(reduce(getattr, name.split("."), ipfb)))
    positional = [item for item in released if item[0] != "*"]
    assert found[: len(positional)] == positional
    assert set(released) <= set(found)
    assert all("=" in item or "**" in item for item in set(found) - set(released))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_objects_keep_their_attributes(tmp_path):
    fh = baseband.open(FOLDER / "saved.ipfb")
    fine = ipfb.Rechannelize(fh, 2)
    timing = {"sample_rate": 8 * u.MHz, "time": fh.start_time}
    with baseband.open(tmp_path / "a", "ws", format="ipfb", pfb=BANK, **timing) as fw:
        fw.write(fh.read())
    objects = {
        "PFB": BANK,
        "InversePFB": fh,
        "Rechannelize": fine,
        "ForwardPFB": ipfb.ForwardPFB(fh, BANK),
        "spectra": fh.ih,
        "Prior": ipfb.Prior(np.ones((1, 8), bool), np.ones(8)),
        "Diagnosis": ipfb.check(FOLDER / "saved.ipfb"),
        "Written": ipfb.write(fine, tmp_path / "a.raw"),
        "ContainerWriter": fw,
        "info": fh.info,
    }
    for kind, names in SURFACE["attributes"].items():
        assert [name for name in names if not hasattr(objects[kind], name)] == []
    assert issubclass(ipfb.MissingDataWarning, UserWarning)


@pytest.mark.parametrize(("command", "flags"), SURFACE["flags"].items())
def test_commands_keep_their_flags(capsys, command, flags):
    assert main([command, "--help"]) == 0
    assert set(flags) <= set(capsys.readouterr().out.replace(",", " ").split())


def test_entry_points():
    assert entry_points(group="console_scripts")["ipfb"].load() is main
    plugin = entry_points(group="baseband.io")["ipfb"].load()
    assert plugin.info(FOLDER / "saved.ipfb").format == "ipfb"


@pytest.mark.parametrize(
    "name", ["saved.ipfb", "complex.ipfb", "two.raw", "one.raw", "two.dada", "one.dada"]
)
def test_files_read_as_they_did(name):
    fh = ipfb.open_spectra(FOLDER / name)
    assert_array_equal(fh.read(), VALUES[name], strict=True)
    assert fh.start_time.isot == VALUES[f"{name} start"]
    assert fh.sample_rate.to_value(u.Hz) == VALUES[f"{name} rate"]
    if len(sky := VALUES[f"{name} sky"]):
        assert_allclose(fh.frequency.to_value(u.Hz), sky, rtol=1e-14)


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("wiener", {"phi": 0.1}),
        ("naive", {"method": "naive"}),
        ("aware", {"phi": 0.1, "spectrum": [1, 2, 9, 2, 1]}),
    ],
)
def test_fixed_filters_give_the_same_samples(solver, options):
    spectra = VALUES["saved.ipfb"].copy()
    spectra[30:32, 1] = np.nan
    found, stored = ipfb.invert(spectra, BANK, **options), VALUES[solver]
    if solver == "aware":
        # At the fine frequencies 0 and ½, that release mixed the imaginary part of each
        # path into its neighbour. The kernel's twin holds the right values there.
        assert mismatch(found, stored) < LEAKAGE
        periods = (found - stored).reshape(-1, 2 * BANK.nfft, 2)
        stored = stored + np.tile(periods.mean(0), (len(periods), 1))
    assert mismatch(found, stored) < 1e-10


def test_saved_samples_give_the_same_samples():
    assert mismatch(baseband.open(FOLDER / "saved.ipfb").read(), VALUES["cg"]) < 1e-10
