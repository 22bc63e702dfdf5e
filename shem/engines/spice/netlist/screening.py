"""Keep from ngspice all by which a netlist could run code or write a file."""

import re

from shem.engines.spice.netlist.cards import Card

# They only ask for output, or mark the text, so the results are the same without them.
SILENT = {
    *(".print", ".plot", ".save", ".width", ".four", ".fourier", ".graph", ".wave", ".title", ".end", ".backanno"),
    *(".protect", ".prot", ".unprotect", ".unprot", ".savecurrents", ".probe64", ".watch"),
}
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
