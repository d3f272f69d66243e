"""The telescopes that pulsar programs know."""

import re
import unicodedata
from typing import NamedTuple


class Telescope(NamedTuple):
    #: The name by which PRESTO finds its site.
    name: str
    #: SIGPROC's ``telescope_id``, as PRESTO numbers them.
    number: int | None
    aliases: tuple[str, ...] = ()


TELESCOPES = (
    Telescope("Arecibo", 1, ("AO", "Arecibo 305m")),
    Telescope("Ooty", 2, ("ORT",)),
    Telescope("Nancay", 3, ("NRT", "NCY")),
    Telescope("Parkes", 4, ("PKS", "Murriyang")),
    Telescope("Jodrell", 5, ("Jodrell Bank", "Lovell", "JBO")),
    Telescope("GBT", 6, ("Green Bank", "GB", "NRAO GBT")),
    Telescope("GMRT", 7, ("uGMRT",)),
    Telescope("Effelsberg", 8, ("EFF",)),
    Telescope("ATA", 9, ("Allen Telescope Array",)),
    Telescope("SRT", 10, ("Sardinia",)),
    Telescope("LOFAR", 11),
    Telescope("VLA", 12, ("JVLA", "EVLA", "Very Large Array")),
    Telescope("CHIME", 20, ("CHIME/FRB", "CHIME/Pulsar")),
    Telescope("FAST", 21),
    Telescope("MWA", 30, ("Murchison Widefield Array",)),
    Telescope("MeerKAT", 64),
    Telescope("K7", 65, ("KAT-7",)),
    Telescope("WSRT", None, ("Westerbork",)),
    Telescope("LWA", None, ("LWA1",)),
    Telescope("GB43m", None, ("GB 140ft",)),
)


def find_telescope(name: str | None) -> Telescope | None:
    """Return the telescope of this name, whatever its case, accents and punctuation."""
    wanted = _key(name or "")
    for telescope in TELESCOPES:
        if wanted in map(_key, (telescope.name, *telescope.aliases)):
            return telescope
    return None


def usual_name(name: str | None) -> str | None:
    """Return a telescope's name in a form that pulsar programs know, if it has one."""
    telescope = find_telescope(name)
    if telescope is None or str(name).lower() == telescope.name.lower():
        return name
    return telescope.name


def _key(name: str) -> str:
    plain = re.sub("[^a-z0-9]", "", unicodedata.normalize("NFKD", name).lower())
    return re.sub("^the|(radio)?(telescope|observatory)$", "", plain)
