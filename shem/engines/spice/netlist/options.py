"""The options and variables that may reach ngspice. Any option also sets the interpreter's variable of its name."""

import re

from shem.engines.spice.netlist.cards import Card
from shem.engines.spice.netlist.syntax import masked


def names_of(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These belong to the circuit, and go with it at a reset.
SOLVER_OPTIONS = names_of(
    "temp tnom reltol abstol vntol chgtol trtol pivtol pivrel gmin gshunt rshunt cshunt itl1 itl2 itl3 itl4 itl5 itl6 "
    "srcsteps gminsteps gminfactor noopiter noopac method maxord xmu defm defl defw defad defas minbreak bypass "
    "trytocompact badmos3 oldlimit copynodesets nodedamping absdv reldv epsmin sparse klu klu_memgrow_factor "
    "indverbosity ltereltol lteabstol ltetrtol newtrunc maxopalter maxevtiter noopalter ramptime convlimit convstep "
    "convabsstep autopartial"
)
# These are variables of the interpreter, which change how it builds or simulates a circuit.
CIRCUIT_VARIABLES = names_of(
    "scale wnflag interp dyngmin xtrtol nostepsizelimit notrnoise sqrnoise enable_noisy_r no_auto_gnd "
    "event_node_spacing diode_cj0 diode_rser rseries warn maxwarns"
)
# And these change what it computes from the results.
COMPUTING_VARIABLES = names_of(
    "units specwindow specwindoworder nfreqs nperiods fourgridsize polydegree polysteps dpolydegree csnumprec"
)
# These would change results, but Shem cannot pass them on.
UNSUPPORTED_VARIABLES = re.compile(r"auto_bridge\w*|no_auto_bridge\w*|ps_\w+|plainlet|statlocal")
# These only shape the output, or the speed.
_QUIET = re.compile(
    r"savecurrents\w*|num_threads|numdgt|acct|noacct|noinit|list|node|opts|brief|nomod|nopage|post|ingold|probe"
    r"|filetype|keepopinfo|measdgt|plotwinsize|ng_nomodcheck|skywaterpdk|width|nobreak"
)
_OPTION = re.compile(r"(?<=\s)([^\s=]+)(?:\s*=\s*(\S+))?")
_VALUE = re.compile(r"[\w.+\-*]*|[{'][\w\s.,+\-*/^()<>=?:]+[}']", re.ASCII)


def screened_options(card: Card) -> tuple[Card | None, list[str]]:
    """Return an .options line with only the options that are allowed, and the names of those that may be missed."""
    kept, missed = [], []
    for match in _OPTION.finditer(masked(card.text).replace(",", " ")):
        name, value = match[1], card.text[slice(*match.span(2))] if match[2] else ""
        if (name in SOLVER_OPTIONS or name in CIRCUIT_VARIABLES) and _VALUE.fullmatch(value.strip('"')):
            kept.append(card.text[slice(*match.span())])
        elif not _QUIET.fullmatch(name):
            missed.append(name)
    return card.with_text(" ".join([".options", *kept])) if kept else None, missed
