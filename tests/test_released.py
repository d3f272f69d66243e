"""What each release offered, and the files that it wrote, must keep working.

``data/release1`` was made by bf8c04e, ``data/release2`` by 4465e87 and ``data/release3`` by
be4bf09. They are never rewritten. In their lists of arguments, ``*name`` is keyword-only
and ``**name`` takes any keyword.
"""

import inspect
import json
from functools import reduce
from importlib.metadata import entry_points
from pathlib import Path

import astropy.units as u
import baseband
import numpy as np
import pinned
import pytest
from baseband_tasks.io import hdf5
from numpy.testing import assert_allclose, assert_array_equal
from reference import mismatch

import baseband_ipfb as ipfb
import baseband_ipfb.plots
from baseband_ipfb.cli import main
from baseband_ipfb.inverse.adaptive import AdaptiveStrategy
from baseband_ipfb.solvers.coloured import LEAKAGE

RELEASES = [Path(__file__).parent / "data" / f"release{n}" for n in (1, 2, 3)]
FIRST, SECOND, THIRD = RELEASES
BANK = ipfb.PFB(8, frequency=600 * u.MHz, sideband=-1)


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def folder(request):
    return request.param


@pytest.fixture
def values(folder):
    return dict(np.load(folder / "values.npz"))


def surface(folder, part):
    return json.loads((folder / "surface.json").read_text())[part].items()


def offered(part):
    return [item for folder in RELEASES for item in surface(folder, part)]


def arguments(function):
    for p in inspect.signature(function).parameters.values():
        stars = {p.KEYWORD_ONLY: "*", p.VAR_KEYWORD: "**"}.get(p.kind, "")
        yield stars + p.name + ("" if p.default is p.empty else f"={p.default!r}")


@pytest.mark.parametrize(("name", "released"), offered("calls"))
def test_arguments_keep_their_names_places_and_defaults(name, released):
    found = list(arguments(reduce(getattr, name.split("."), ipfb)))
    positional = [item for item in released if item[0] != "*"]
    assert found[: len(positional)] == positional
    assert set(released) <= set(found)
    assert all("=" in item or "**" in item for item in set(found) - set(released))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_objects_keep_their_attributes(folder, tmp_path):
    fh = baseband.open(folder / "saved.ipfb")
    fine = ipfb.Rechannelize(fh, 2)
    timing = {"sample_rate": 8 * u.MHz, "time": fh.start_time}
    with baseband.open(tmp_path / "a", "ws", format="ipfb", pfb=BANK, **timing) as fw:
        fw.write(fh.read())
    visibilities = ipfb.Correlate(fh, 2, average=4)
    fringes = ipfb.find_fringes(visibilities)
    objects = {
        "PFB": BANK,
        "InversePFB": fh,
        "Rechannelize": fine,
        "ForwardPFB": ipfb.ForwardPFB(fh, BANK),
        "spectra": fh.ih,
        "Prior": ipfb.Prior(np.ones((1, 8), bool), np.ones(8)),
        "Diagnosis": ipfb.check(folder / "saved.ipfb"),
        "Written": ipfb.write(fine, tmp_path / "a.raw"),
        "ContainerWriter": fw,
        "info": fh.info,
        "Correlate": visibilities,
        "Fringes": fringes,
        "Fringe": fringes[0],
    }
    for kind, names in surface(folder, "attributes"):
        assert [name for name in names if not hasattr(objects[kind], name)] == []
    assert issubclass(ipfb.MissingDataWarning, UserWarning)


@pytest.mark.parametrize(("command", "flags"), offered("flags"))
def test_commands_keep_their_flags(capsys, command, flags):
    assert main([command, "--help"]) == 0
    assert set(flags) <= set(capsys.readouterr().out.replace(",", " ").split())


def test_entry_points(folder):
    assert entry_points(group="console_scripts")["ipfb"].load() is main
    plugin = entry_points(group="baseband.io")["ipfb"].load()
    assert plugin.info(folder / "saved.ipfb").format == "ipfb"


@pytest.mark.parametrize(
    "name", ["saved.ipfb", "complex.ipfb", "two.raw", "one.raw", "two.dada", "one.dada"]
)
def test_files_read_as_they_did(folder, values, name):
    fh = ipfb.open_spectra(folder / name)
    assert_array_equal(fh.read(), values[name], strict=True)
    assert fh.start_time.isot == values[f"{name} start"]
    assert fh.sample_rate.to_value(u.Hz) == values[f"{name} rate"]
    if len(sky := values[f"{name} sky"]):
        assert_allclose(fh.frequency.to_value(u.Hz), sky, rtol=1e-14)


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("wiener", {"phi": 0.1}),
        ("naive", {"method": "naive"}),
        ("aware", {"phi": 0.1, "spectrum": [1, 2, 9, 2, 1]}),
    ],
)
def test_fixed_filters_give_the_same_samples(folder, values, solver, options):
    spectra = values["saved.ipfb"].copy()
    spectra[30:32, 1] = np.nan
    found, stored = ipfb.invert(spectra, BANK, **options), values[solver]
    if solver == "aware" and folder == FIRST:
        # At the fine frequencies 0 and ½, that release mixed the imaginary part of each
        # path into its neighbour. The kernel's twin holds the right values there.
        assert mismatch(found, stored) < LEAKAGE
        periods = (found - stored).reshape(-1, 2 * BANK.nfft, 2)
        stored = stored + np.tile(periods.mean(0), (len(periods), 1))
    assert mismatch(found, stored) < 1e-10


def test_saved_samples_give_the_same_samples(folder, values):
    assert mismatch(baseband.open(folder / "saved.ipfb").read(), values["cg"]) < 1e-10


def default_inverse(counts, bins=slice(None)):
    bank = ipfb.PFB(32, frequency=600 * u.MHz, sideband=-1)
    options = {"sample_rate": 1 * u.MHz, "channels": range(counts.shape[-1])[bins]}
    return ipfb.InversePFB(counts[..., bins], bank, verify=False, **options)


@pytest.mark.parametrize("folder", [SECOND])
def test_clipped_noise_differs_only_in_what_stands_for_its_clipped_parts(values):
    """The release restored them by a block's level, and took the other input's tone for noise."""
    found, parts = default_inverse(values["counts"]).read(), values["counts"].view("f4")
    by_half_a_step = np.mean(abs(parts[:, 0]) == 7) * 0.5**2 / parts[:, 0].var()
    assert mismatch(found[:, 0], values["default"][:, 0]) < by_half_a_step


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("default", None),
        ("part", None),
        ("fine", {"factor": 4, "flatten": True}),
        ("dedispersed", {"nchan": 5, "dm": 0.05}),
    ],
)
def test_the_default_inverse_gives_the_same_samples(name, options, monkeypatch):
    values = dict(np.load(SECOND / "unclipped.npz"))
    # That release took a band from 590 to 596 MHz as if no more had been recorded.
    stream = default_inverse(
        values["counts"], slice(None) if name == "default" else slice(4, 11)
    )
    if options:
        # By sub-band the error is as small, but not the same one. It is about 2%.
        found = ipfb.Rechannelize(stream, **options).read()
        assert mismatch(found, values[name]) < 0.1 * 0.02
        monkeypatch.setattr(AdaptiveStrategy, "by_sub_band", False)
        stream = ipfb.Rechannelize(stream, **options)
    # It took the level from a survey, whose noise changed the gain by under 10⁻³.
    assert mismatch(stream.read(), values[name]) < 1e-6


@pytest.mark.parametrize("folder", [SECOND, THIRD])
@pytest.mark.parametrize(
    ("name", "options"),
    [("voltages.h5", {}), ("power.h5", {"average": 4, "products": "AABB"})],
)
def test_baseband_tasks_reads_hdf5_as_it_did(folder, values, tmp_path, name, options):
    fine = ipfb.Rechannelize(baseband.open(folder / "saved.ipfb"), 2)
    ipfb.write(fine, tmp_path / name, **options)
    with hdf5.open(folder / name) as old, hdf5.open(tmp_path / name) as new:
        assert_array_equal(old.read(), values[name], strict=True)
        assert mismatch(new.read(), values[name]) < 1e-10
        assert (new.start_time, new.sample_rate) == (old.start_time, old.sample_rate)
        assert_array_equal(new.frequency, old.frequency)
        assert_array_equal(new.polarization, old.polarization)


@pytest.mark.parametrize("folder", [THIRD])
def test_baseband_tasks_reads_visibilities_as_it_did(folder, values):
    with hdf5.open(folder / "visibilities.h5") as old:
        assert_array_equal(old.read(), values["visibilities.h5"], strict=True)
    new = ipfb.Correlate(baseband.open(folder / "saved.ipfb"), 2, average=4)
    assert mismatch(new.read(), values["visibilities.h5"]) < 1e-10


@pytest.mark.parametrize("job", pinned.JOBS)
def test_every_engine_gives_the_results_that_it_did(job, tmp_path):
    counts, expected = pinned.expected(job)
    for key, found in pinned.results(job, counts, tmp_path).items():
        rounding = pinned.rounding(key, expected[key])
        assert_allclose(found, expected[key], rtol=0, atol=rounding, err_msg=key)
