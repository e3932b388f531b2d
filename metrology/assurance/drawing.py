"""A chain as SVG: roots at the top, and arrows down to what rests on them."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from html import escape
from itertools import pairwise
from statistics import fmean

from metrology.assurance.trace import ChainNode, Link

_BOX_WIDTH, _BOX_HEIGHT = 250, 68
_LANE_WIDTH, _GAP, _ROW_PITCH = 130, 22, 116
_LEAST_WIDTH = 680
_INK, _GREY, _BLUE, _RED = "#1b1f24", "#555555", "#17406d", "#a02020"
_NOT_XML = re.compile(r"[\x00-\x1f\ufffe\uffff]")


@dataclass(eq=False)
class _Slot:
    """A place in a row: a box, or with no node a lane for an arrow that passes the row."""

    row: int
    node: ChainNode | None = None
    x: float = 0.0
    below: list["_Slot"] = field(default_factory=list)

    @property
    def width(self) -> int:
        return _BOX_WIDTH if self.node else _LANE_WIDTH


# A link, and the slots that its arrow goes through from the user up to the standard.
_Arrow = tuple[Link, list[_Slot]]


def draw_chain(
    chain: Sequence[ChainNode], link: Callable[[ChainNode], str | None] | None = None
) -> str:
    boxes = _boxes(chain)
    arrows = list(_arrows(boxes))
    lanes = [slot for _, path in arrows for slot in path[1:-1]]
    width = _place([*boxes.values(), *lanes])
    top = max(slot.row for slot in boxes.values())
    height = top * _ROW_PITCH + _BOX_HEIGHT + 4

    def top_edge(slot: _Slot) -> int:
        return (top - slot.row) * _ROW_PITCH + 2

    parts = [_arrow(arrow, arrows, top_edge) for arrow in arrows]
    for slot in boxes.values():
        if slot.node:
            box = _box(slot.node, slot.x - _BOX_WIDTH / 2, top_edge(slot))
            address = link(slot.node) if link else None
            parts.append(f'<a href="{escape(address)}">{box}</a>' if address else box)
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}" '
        f'height="{height}" font-family="Lab Sans, DejaVu Sans, sans-serif" font-size="9.5">'
        f"<title>Traceability chain of {_text(str(chain[0].certificate), 80)}</title>"
        f"{''.join(parts)}</svg>"
    )


def _key(item: ChainNode | Link) -> tuple[str | None, str]:
    return item.certificate, "" if item.certificate else item.tag


def _boxes(chain: Sequence[ChainNode]) -> dict[tuple[str | None, str], _Slot]:
    """Each standard stands above all that use it. Only a loop's closing link cannot."""
    boxes = {_key(node): _Slot(0, node) for node in chain}
    pending = [(boxes[_key(chain[0])], frozenset([_key(chain[0])]))]
    while pending:
        slot, path = pending.pop()
        for key in map(_key, slot.node.standards if slot.node else ()):
            if key not in path and boxes[key].row <= slot.row:
                boxes[key].row = slot.row + 1
                pending.append((boxes[key], path | {key}))
    return boxes


def _arrows(boxes: dict[tuple[str | None, str], _Slot]) -> Iterator[_Arrow]:
    for user in boxes.values():
        for link in user.node.standards if user.node else ():
            standard = boxes[_key(link)]
            path = [user, *map(_Slot, range(user.row + 1, standard.row)), standard]
            for lower, upper in pairwise(path):
                upper.below.append(lower)
            yield link, path


def _place(slots: Sequence[_Slot]) -> int:
    """Centre each row, in the order of what lies under it. Gives the drawing's width."""
    rows = [[s for s in slots if s.row == row] for row in range(max(s.row for s in slots) + 1)]
    widths = [sum(slot.width + _GAP for slot in row) for row in rows]
    width = max(_LEAST_WIDTH, *widths)
    for row, own_width in zip(rows, widths, strict=True):
        left = (width - own_width + _GAP) / 2
        for slot in sorted(row, key=lambda each: fmean([s.x for s in each.below] or [0])):
            slot.x = left + slot.width / 2
            left += slot.width + _GAP
    return width


def _arrow(arrow: _Arrow, arrows: Sequence[_Arrow], top_edge: Callable[[_Slot], int]) -> str:
    link, path = arrow
    user, standard = path[0], path[-1]
    arriving = sorted((a for a in arrows if a[1][0] is user), key=lambda a: a[1][1].x)
    turn = next(index for index, other in enumerate(arriving) if other is arrow)
    x, y = user.x + _BOX_WIDTH * ((turn + 0.5) / len(arriving) - 0.5), top_edge(user)
    # The label needs a straight stretch: over the user, or under the standard if that is crowded.
    crowded = len(arriving) > 2
    corners = [(x, y - 6), (x, y - (10 if crowded else 26))]
    for lane in path[1:-1]:
        corners += [(lane.x, top_edge(lane) + _BOX_HEIGHT), (lane.x, top_edge(lane))]
    lean = max(-_BOX_WIDTH / 3, min(_BOX_WIDTH / 3, corners[-1][0] - standard.x))
    start_x = standard.x + (-_BOX_WIDTH / 4 if crowded else lean)
    start_y = top_edge(standard) + _BOX_HEIGHT
    corners += [(start_x, start_y + 24)] * crowded + [(start_x, start_y)]
    colour, dashes = (_BLUE, "none") if link.sound else (_RED, "4 3")
    points = " ".join(f"{across:.1f},{down}" for across, down in corners)
    label_x, label_y = (start_x, start_y + 11) if crowded else (x, y - 16)
    label = f'<text x="{label_x + 7:.1f}" font-size="8" fill="{_GREY}"'
    room = 26 if len(arriving) == 2 else 42
    return (
        f'<polyline points="{points}" fill="none" stroke="{colour}" stroke-dasharray="{dashes}"/>'
        f'<path d="M{x:.1f},{y} l-3.5,-8 h7 z" fill="{colour}"/>'
        f'{label} y="{label_y}">{_text(link.role, room)}</text>'
        f'{label} y="{label_y + 10}">{_text(link.contribution, room)}</text>'
    )


def _box(node: ChainNode, x: float, y: int) -> str:
    colour = _BLUE if node.state == "issued" else _RED
    state = "" if node.state == "issued" else f", {node.state}"
    dated = f"{node.certificate}{state}, {node.date}" if node.certificate else "No certificate"
    issuer = f"{node.issuer} (root)" if node.external else node.issuer
    lines = [(node.name, _INK), (dated, colour), (issuer, _GREY), (node.uncertainty, _INK)]
    texts = [
        f'<text x="{x + 8:.1f}" y="{y + 26 + 12 * row}" fill="{ink}">{_text(text, 44)}</text>'
        for row, (text, ink) in enumerate(lines)
    ]
    return (
        f'<rect x="{x:.1f}" y="{y}" width="{_BOX_WIDTH}" height="{_BOX_HEIGHT}" rx="3" '
        f'fill="{"#eef2f6" if node.external else "#ffffff"}" stroke="{colour}" '
        f'stroke-width="{1 if node.depth else 2}"/>'
        f'<text x="{x + 8:.1f}" y="{y + 14}" font-weight="bold" fill="{colour}">'
        f"{_text(node.tag, 32)}</text>{''.join(texts)}"
    )


def _text(text: str, room: int) -> str:
    text = _NOT_XML.sub(" ", text)
    return escape(text if len(text) <= room else text[: room - 1] + "…")
