"""Text to syntax trees.

Python's own parser would refuse `lambda` and `in` as names, so this is a grammar of its own.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from functools import lru_cache, partial

from attrs import frozen

MAX_DEPTH = 100  # Well within Python's limit on recursion.
MAX_CONDITIONS = 40  # Within one another. The time to compile them grows with the cube.
MAX_LENGTH = 200_000  # Characters. A longer text is hardly meant, and is slow to compile.

NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(
    rf"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME.pattern})"
    r"|(?P<sign>\*\*|<=|>=|==|[-+*/^()\[\],:<>=])|(?P<other>\S))"
)
_TYPOGRAPHY = str.maketrans(
    {
        "\u2212": "-",
        "\u2013": "-",
        "\u2264": "<=",
        "\u2265": ">=",
        "\u00d7": "*",
        "\u00b7": "*",
        "\u00b2": "**2",
        "\u00b3": "**3",
        "\u200b": "",
    }
)
_RELATIONS = {"<=": "<=", "<": "<=", ">=": ">=", ">": ">=", "==": "==", "=": "=="}


class ExpressionError(Exception):
    """An expression that cannot be read or evaluated. The message gives the cause and the fix."""


@frozen
class Node:
    """`kind` is number, name, call, index, slice, blank, vector, negate or chain; or for a
    condition, comparison, not, and, or.

    A chain is `operands[0] signs[0] operands[1] ...`, taken from the left, so that a long sum
    is wide and not deep. So is a comparison.
    """

    kind: str
    text: str = ""
    operands: tuple[Node, ...] = ()
    signs: tuple[str, ...] = ()

    @property
    def is_condition(self) -> bool:
        return self.kind in ("comparison", "not", "and", "or")

    def names(self) -> Iterator[str]:
        if self.kind == "name":
            yield self.text
        for operand in self.operands:
            yield from operand.names()


@lru_cache(maxsize=16)  # A text is read for its names, its value and its unit in turn.
def parse(text: str) -> tuple[tuple[Node, ...], tuple[str, ...]]:
    """The sides of a text and the relations between them. A plain expression has one side."""
    if len(text) > MAX_LENGTH:
        raise ExpressionError(f"is past the limit of {MAX_LENGTH} characters. Split it.")
    parser = _Parser(text.translate(_TYPOGRAPHY).strip())
    sides, relations = [parser.sum()], []
    while parser.ahead in _RELATIONS:
        relations.append(_RELATIONS[parser.take()])
        sides.append(parser.sum())
    parser.expect("")
    return tuple(sides), tuple(relations)


def _joined(kind: str, operands: list[Node]) -> Node:
    return Node(kind, operands=tuple(operands)) if len(operands) > 1 else operands[0]


class _Parser:
    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = _TOKEN.finditer(text)
        self._depth = self._conditions = 0
        self._in_condition = False  # Only there is `not` a word of the language, and no name.
        self.ahead = ""
        self.take()

    def take(self) -> str:
        taken = self.ahead
        match = next(self._tokens, None)
        self._kind = (match.lastgroup or "") if match else "end"
        self.ahead = match[self._kind] if match else ""
        self._position = match.start(self._kind) if match else len(self._text)
        return taken

    def expect(self, sign: str) -> None:
        if self.ahead != sign:
            raise self._unexpected(f"'{sign}' or an operator" if sign else "an operator such as *")
        self.take()

    def _unexpected(self, wanted: str) -> ExpressionError:
        at = self._position
        if at and re.match(r"\d,\d", self._text[at - 1 : at + 2]):
            return ExpressionError(f"has a decimal comma at character {at + 1}. Write a point.")
        if not self.ahead:
            return ExpressionError(f"ends too early. Add {wanted}.")
        near = self._text[max(0, at - 15) : at + 15]
        return ExpressionError(
            f"has {self.ahead[:30]!r} at character {at + 1} (near {near!r}). Put {wanted} there."
        )

    def sum(self) -> Node:
        return self._chain(partial(self._chain, self._power, ("*", "/")), ("+", "-"))

    def _condition(self) -> Node:
        """Or a plain expression: what a bracket holds shows only at its end."""
        groups = [[self._comparison()]]
        while self.ahead in ("and", "or"):
            if self.take() == "or":
                groups.append([])
            groups[-1].append(self._comparison())
        return _joined("or", [_joined("and", group) for group in groups])

    def _comparison(self) -> Node:
        negations = 0
        while self._in_condition and self.ahead == "not":
            self.take()
            negations += 1
        sides, signs = [self.sum()], []
        while self.ahead in _RELATIONS:
            signs.append(self.take())
            sides.append(self.sum())
        node = Node("comparison", operands=tuple(sides), signs=tuple(signs)) if signs else sides[0]
        for _ in range(negations and 2 - negations % 2):
            node = Node("not", operands=(node,))
        return node

    def _chain(self, operand: Callable[[], Node], joins: tuple[str, ...]) -> Node:
        operands, signs = [operand()], []
        while self.ahead in joins:
            signs.append(self.take())
            operands.append(operand())
        return Node("chain", operands=tuple(operands), signs=tuple(signs)) if signs else operands[0]

    def _power(self) -> Node:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise ExpressionError(f"is past the limit of {MAX_DEPTH} in depth. Use definitions.")
        if self.ahead in ("+", "-"):
            node = (
                Node("negate", operands=(self._power(),)) if self.take() == "-" else self._power()
            )
        else:
            node = self._atom()
            if self.ahead == "[":
                node = self._subscript(node)
            if self.ahead in ("**", "^"):
                self.take()
                node = Node("chain", operands=(node, self._power()), signs=("**",))
        self._depth -= 1
        return node

    def _atom(self) -> Node:
        if self._kind == "number":
            return Node("number", self.take())
        if self._kind == "name":
            name = self.take()
            return self._call(name) if self.ahead == "(" else Node("name", name)
        if self.ahead == "[":
            self.take()
            return Node("vector", operands=self._list(self.sum(), "]"))
        if self.ahead != "(":
            raise self._unexpected("a number, a name or '('")
        self.take()
        inner = self._condition()
        self.expect(")")
        return inner

    def _call(self, name: str) -> Node:
        self.take()
        outside, self._in_condition = self._in_condition, name == "if_else"
        self._conditions += name == "if_else"
        if self._conditions > MAX_CONDITIONS:
            raise ExpressionError(f"nests if_else past the limit of {MAX_CONDITIONS}. Use interp.")
        first = self._condition()
        self._in_condition = False
        arguments = self._list(first, ")")
        self._in_condition, self._conditions = outside, self._conditions - (name == "if_else")
        return Node("call", name, arguments)

    def _list(self, first: Node, end: str) -> tuple[Node, ...]:
        members = [first]
        while self.ahead == ",":
            self.take()
            members.append(self.sum())
        self.expect(end)
        return tuple(members)

    def _subscript(self, vector: Node) -> Node:
        self.take()
        first = Node("blank") if self.ahead == ":" else self.sum()
        if self.ahead == ":":
            self.take()
            last = Node("blank") if self.ahead == "]" else self.sum()
            node = Node("slice", operands=(vector, first, last))
        else:
            node = Node("index", operands=(vector, first))
        self.expect("]")
        return node
