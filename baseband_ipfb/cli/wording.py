"""The library's messages, with the command's flags in place of Python's arguments.

A message names an argument in one of three ways, and anything else is left as plain English:
as ``name=value``; as the subject of a clause, ``name is ...``; or in advice, ``Pass name``.
"""

import re
import shlex
from collections.abc import Callable, Iterable, Mapping

import click

#: Parameters of commands that are no arguments of the library.
OWN = {
    "files",
    "output",
    "name",
    "plot",
    "quiet",
    "as_json",
    "help",
    "saved",
    "spectra",
}
#: Arguments that are given with the flag of another.
ALIASES = {"bands": "band"}
#: Arguments, besides those with an underscore, that are not also words.
NOT_WORDS = {"pfb", "nfft", "ntap", "nchan", "bps", "phi", "dm", "rm", "subset"}
#: Python that is not a matter of one argument and one flag.
IDIOMS: dict[str, str | Callable[[re.Match], str]] = {
    r"Pass verify='fix'": "Leave out --strict",
    r"verify=True": "--strict",
    r"band='full'": "--full-band",
    r"(gain=check\(\.\.\.\)\.gain|with Correlate), or ": "",  # The command's way follows.
    r"a PFB or one of": "--nfft, with any --ntap and --taper, or --pfb with one of",
    r"\b(with|to|Give) (Correlate|Rechannelize)\b": lambda m: (
        f"{m[1]} ipfb {m[2].lower()}"
    ),
    r"Rechannelize it first": "Use ipfb rechannelize",
    r"(\d) \* u\.(\w+)": r"\1\2",
    r"<Quantity ([^<>]+?)\.? (\S+)>": r"\1 \2",
}

VALUE = r"""'[^']*'|\[[^]]*]|\{[^}]*}|(?:range)?\([^()]*\)|\.\.\.|[-+\w]+(?:\.\d+)?|"""
#: What parts the names in a list.
AND = r",? (?:and|or|or else|nor) |, "
CLAUSE = re.compile(r"(?:^|[:.;] |\b(?:but|if|so|and|of) )$")
VERB = re.compile(
    r",? (?:is|has|in|needs|holds|names|says|chooses?|cuts|works|overrules|cannot|leaves)\b"
)
ADVICE = re.compile(
    r"\b(?:(?:pass|give|check|raise|either)(?: an?)?|(?:pass|choose|or) another|smaller|larger) $",
    re.IGNORECASE,
)
WITH = re.compile(r"\b[wW]ith(?:out)? $")


def flags_of(command: click.Command) -> dict[str, str]:
    """Return the flag for each of the library's arguments that a command offers."""
    flags = {
        param.name: max(param.opts, key=len)
        for param in command.params
        if param.name and param.name not in OWN
    }
    return flags | {name: flags[as_] for name, as_ in ALIASES.items() if as_ in flags}


def in_flags(message: str, flags: Mapping[str, str], files: Iterable[str] = ()) -> str:
    """Return a message in a command's words. The names of ``files`` stay as they are."""
    if not flags:
        return message
    for python, words in IDIOMS.items():
        message = re.sub(python, words, message)
    message = re.sub(r"PFB(?:\.preset)?\(([^()]*)\)", _bank, message)
    name = rf"(?:{'|'.join(flags)})(?![-\w/'·]|\.\w)"
    # A name in quotes, a path or a formula, or a file's own ("its nchan"), is not an argument.
    alone = r"(?<![-\w/.'·])(?<!\bits )"
    # A file whose name is a bare word is only known for one where a colon follows.
    kept = (re.escape(file) + ":" * file.isidentifier() for file in files if file)
    pattern = (
        rf"(?P<kept>(?<!\w)(?:{'|'.join(kept) or '(?!)'})(?!\w))"
        rf"|{alone}(?P<key>{name})=(?P<value>{VALUE})(?![\w/])"
        rf"|{alone}{name}(?!=)(?:(?:{AND}){name}(?!=))*"
    )
    return re.sub(pattern, lambda match: _replaced(match, flags), message)


def worded(report: object) -> str:
    """Return one of the library's reports, in the words of the command that is running."""
    state = click.get_current_context().obj
    return in_flags(str(report), state["flags"], state.get("files", ()))


def _replaced(match: re.Match, flags: Mapping[str, str]) -> str:
    before = match.string[: match.start()]
    after = match.string[match.end() :]
    if match["kept"] or before.endswith("shape ("):
        return match[0]
    if match["key"]:
        return _typed(flags[match["key"]], match["value"])
    names = re.split(AND, match[0])
    if (
        any("_" in name or name in NOT_WORDS for name in names)
        or (CLAUSE.search(before) and VERB.match(after))
        or ADVICE.search(before)
        or (WITH.search(before) and after[:1] in ".,;")
    ):
        return re.sub(r"\w+", lambda word: flags.get(word[0], word[0]), match[0])
    return match[0]


def _typed(flag: str, value: str) -> str:
    """Return a flag with a Python value, as they are typed in a shell."""
    if value in ("", "...", "True"):
        return flag
    if value == "False":
        return flag.replace("--", "--no-")
    if "low, high" in value:
        return f"{flag} LOW HIGH"
    if limits := re.fullmatch(r"range\((?:(-?\d+), )?(-?\d+)\)", value):
        return f"{flag} {limits[1] or 0}..{int(limits[2]) - 1}"
    items = re.sub(r"[][(){}']", "", value).replace(", ", ",").replace(": ", "=")
    return f"{flag} {shlex.quote(items)}"


def _bank(call: re.Match) -> str:
    """Return the flags for a call such as ``PFB(2048, ntap=8)`` or ``PFB.preset(name, ...)``."""
    arguments = [each for each in re.split(r", (?![^(]*\))", call[1]) if each != "..."]
    places = ["pfb"] if "preset" in call[0] else ["nfft", "ntap"]
    flags = []
    for k, argument in enumerate(arguments):
        key, equals, value = argument.partition("=")
        if not equals and not key.isidentifier():
            key, value = places[k], key
        if key != "name":
            flags.append(_typed(f"--{key.replace('_', '-')}", value))
    return (" " if all(" " in flag for flag in flags) else " and ").join(flags)
