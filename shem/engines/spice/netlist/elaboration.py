"""Give each instance of a subcircuit its own values and its own draws.

A subcircuit takes its draws as further parameters, so a foundry's large models stand in the deck once. It is copied
only where its instances differ in their lines: where one has a value of its own, or holds devices that draw.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from shem.engines.spice.netlist.cards import Card
from shem.engines.spice.netlist.drawing import Drawing, LocalDraw
from shem.engines.spice.netlist.hierarchy import InstancePath, Site, Subcircuit, called_name, edited
from shem.engines.spice.netlist.random_functions import Distribution
from shem.engines.spice.netlist.syntax import words

MAX_DRAWS = 100_000

Edit = tuple[Site, float | str]


class OwnDraw(NamedTuple):
    """A random number of the netlist that Shem draws for each chip.

    `name` is the instance's path and the place of the draw within it, as in "x1.xm2/m0.delvto.mis_vth". `device` is the
    path of the device that it varies, and `shared` the top-level .param whose use it is, if any.
    """

    name: str
    device: str
    distribution: Distribution
    shared: str | None = None


class _Template(NamedTuple):
    """The texts of a subcircuit's cards by their ids, where they are not the user's, and the draws that they take."""

    texts: dict[int, str]
    draws: list[LocalDraw]


class Elaboration:
    """A circuit with either the `edits` made, or its random functions rewritten by a `drawing`.

    `draws` has each draw by its top-level .param, and `copies` the names under which each subcircuit stands.
    """

    def __init__(self, top: Subcircuit, edits: Sequence[Edit] = (), drawing: Drawing | None = None) -> None:
        self._top, self._drawing = top, drawing
        self._edits: dict[InstancePath | None, dict[int, list[Edit]]] = {}
        for site, value in edits:
            self._edits.setdefault(site.path or None, {}).setdefault(id(site.card), []).append((site, value))
        self._on_the_way = {path[:end] for path in self._edits if path for end in range(len(path) + 1)}
        self._numbers = {each: number for number, each in enumerate(top.uses)}
        self._templates: dict[tuple[Subcircuit, InstancePath | None], _Template] = {}
        self._variants: dict[Subcircuit, dict[tuple[tuple[int, str], ...], str]] = {}
        self._alike: dict[Subcircuit, tuple[str, list[LocalDraw]]] = {}  # those that are the same in every instance
        self._variables: dict[str, str] = {}
        self.draws: dict[str, OwnDraw] = {}
        for draw in self._variant(top, ())[1]:
            self.draws[draw.variable] = OwnDraw(draw.key, draw.element, draw.distribution, draw.shared)
        self.copies = {each.name: list(names.values()) for each, names in self._variants.items() if each is not top}

    def cards(self) -> list[Card]:
        """Return the cards of the circuit and of the subcircuits that it uses."""
        return list(self._written(self._top))

    def _written(self, subcircuit: Subcircuit) -> Iterator[Card]:
        for changes, name in self._variants.get(subcircuit, {}).items():
            texts = dict(changes)
            if (header := subcircuit.header) is not None:
                text = texts.get(id(header), header.text)
                yield header.with_text(text if name == subcircuit.name else words(text)[1].replaced(text, name))
            for each in subcircuit.body:
                if isinstance(each, Subcircuit):
                    yield from self._written(each)
                else:
                    yield each.with_text(texts[id(each)]) if id(each) in texts else each
            if subcircuit.end is not None:
                yield subcircuit.end.with_text(".ends")

    def _variant(self, subcircuit: Subcircuit, path: InstancePath) -> tuple[str, list[LocalDraw]]:
        """Return the name of the definition for this instance, and the draws that it must be passed."""
        if subcircuit in self._alike and path not in self._on_the_way:
            return self._alike[subcircuit]
        template, alike = self._template(subcircuit, path), path not in self._on_the_way
        texts = dict(template.texts)
        for card, callee in subcircuit.instances:
            inner = (*path, card.keyword)
            name, draws = self._variant(callee, inner)
            alike &= not draws and callee in self._alike
            if draws or name != callee.name:
                line = card.with_text(texts.get(id(card), card.text))
                passed = "".join(f" {draw.variable}={{{self._variable(card, inner, draw)}}}" for draw in draws)
                texts[id(card)] = called_name(line).replaced(line.text, name) + passed
        variants = self._variants.setdefault(subcircuit, {})
        new_name = f"shem_copy_{self._numbers[subcircuit]}_{len(variants)}" if variants else subcircuit.name
        found = variants.setdefault(tuple(texts.items()), new_name), template.draws
        if alike:
            self._alike[subcircuit] = found
        return found

    def _variable(self, card: Card, path: InstancePath, draw: LocalDraw) -> str:
        name = f"{'.'.join(path)}/{draw.key}"
        if len(self._variables) >= MAX_DRAWS:
            raise card.error(f"the circuit draws over {MAX_DRAWS:,} random numbers for each chip. Simulate a part.")
        variable = self._variables.setdefault(name, f"shem_draw_{len(self._variables)}")
        device = ".".join(filter(None, (*path, draw.element)))
        self.draws[variable] = OwnDraw(name, device, draw.distribution, draw.shared)
        return variable

    def _template(self, subcircuit: Subcircuit, path: InstancePath) -> _Template:
        key = (subcircuit, path if path in self._edits else None)
        if key in self._templates:
            return self._templates[key]
        texts, draws = dict[int, str](), dict[str, LocalDraw]()
        common, own = self._edits.get(None, {}), self._edits.get(path, {})
        for card in filter(None, (subcircuit.header, *subcircuit.cards)):
            text = edited(card, [*common.get(id(card), ()), *own.get(id(card), ())])
            if self._drawing is not None:
                text = self._drawing.rewritten(subcircuit, card, draws, f"shem_local_{self._numbers[subcircuit]}_")
            if text != card.text:
                texts[id(card)] = text
        if draws and (header := subcircuit.header) is not None:
            declared = "".join(f" {draw.variable}=0" for draw in draws.values())
            texts[id(header)] = texts.get(id(header), header.text) + declared
        return self._templates.setdefault(key, _Template(texts, list(draws.values())))
