"""Keep from ngspice all by which a netlist could run code, write a file, or take the seed from Shem."""

import re

from shem.engines.spice.netlist.cards import Card
from shem.engines.spice.netlist.syntax import masked

# They only ask for output, or mark the text, so the results are the same without them.
SILENT = {
    *(".print", ".plot", ".save", ".width", ".four", ".fourier", ".graph", ".wave", ".title", ".end", ".backanno"),
    *(".protect", ".prot", ".unprotect", ".unprot", ".csparam", ".probe64", ".watch"),
}
# Any option also sets the interpreter's variable of that name.
_BARRED_OPTIONS = re.compile(
    r"seed\w*|rndseed|setseed|\w*file\w*|\w*path\w*|auto_bridge\w*|editor|unixcom|interactive|controlswait|ngdebug"
    r"|appendwrite|plainwrite|nopadding|keepopinfo|autostop|savecurrents\w*|num_threads|numdgt|ngbehavior|sim_status"
    r"|acct|list|node|opts|brief"
)
_OPTION = re.compile(r"(?<=\s)([^\s=]+)(?:\s*=\s*(\S+))?")
_PROGRAMS = re.compile(r"(?i)\b(d_process|d_cosim)\b")
_CIDER = re.compile(r"(?i)\.model\s+\S+\s+(numd|nbjt|numos)")
FILE_OF_MODEL = re.compile(r'(?i)\b(?:input_|state_)?file\s*=\s*(?:"([^"]*)"|([^\s")]+))')


def check(card: Card) -> None:
    """Refuse a card by which ngspice could run code or write a file.

    ngspice disables a line by writing * over its first letter, and runs a line that begins with *#.
    """
    if card.text[1:2] == "#":
        raise card.error("ngspice can take a name with # as its second character for a command. Rename it.")
    if "`" in card.text:
        raise card.error("ngspice runs what stands between backquotes. Write an expression in {…} or '…'.")
    if card.keyword.startswith(".model") and (found := _PROGRAMS.search(card.text)):
        raise card.error(f"a {found[1]} model runs a program, and Shem lets no netlist run code. Use another model.")
    if found := _CIDER.match(card.text):
        raise card.error(f"Shem does not run CIDER's {found[1]} models, which write files. Use a compact model.")


def screened_options(card: Card) -> tuple[Card | None, list[str]]:
    """Return an .options line without those that are barred, and the names of those that the user may miss."""
    kept, barred = [], []
    for match in _OPTION.finditer(masked(card.text).replace(",", " ")):
        value = card.text[slice(*match.span(2))] if match[2] else ""
        is_path = bool(re.search(r"[/~$\\]", value)) and value[0] not in "{'"
        if is_path or not re.fullmatch(r"\w+", match[1]) or _BARRED_OPTIONS.fullmatch(match[1]):
            if is_path or re.search("seed|file|path|stop", match[1]):
                barred.append(match[1])
        else:
            kept.append(card.text[slice(*match.span())])
    return card.with_text(" ".join([".options", *kept])) if kept else None, barred
