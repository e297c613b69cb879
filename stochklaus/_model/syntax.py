"""From the text of equations to a graph. The text is only ever read, by this parser."""

import difflib
import math
import re
from collections.abc import Collection
from typing import NamedTuple

from stochklaus._model.graph import DERIVATIVES, Graph

MOST_CHARACTERS = 20_000
MOST_NODES = 2000
MOST_DEPTH = 60
MOST_FIELDS = 16

FUNCTIONS = ("exp", "log", "sqrt", "tanh", "sin", "cos", "abs", "min", "max", "mean", *DERIVATIVES)
COORDINATES = ("t", "x", "y")
NAME = r"[^\W\d]\w*"
_NOISE = re.compile(r"noise(_\w+|\d+)?")
_TOKEN = re.compile(
    rf"(?P<skip>[^\S\n]+|#[^\n]*|\\\n)|(?P<number>([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?)|"
    rf"(?P<name>{NAME})|(?P<end>[\n;])|(?P<sign>\*\*|[-+*/^(),=])|(?P<other>.)"
)


class Token(NamedTuple):
    """A piece of the text, from `start` on."""

    kind: str
    text: str
    start: int


class Span(NamedTuple):
    """A node, and where its text lies."""

    node: int
    start: int
    stop: int


def error_at(text: str, start: int, stop: int, cause: str) -> ValueError:
    """Return an error that quotes a piece of `text`, and points at it in its line."""
    first = text.rfind("\n", 0, start) + 1
    line = text[first:].partition("\n")[0].expandtabs(1)
    cut = max(start - first - 60, 0)
    pointer = " " * (start - first - cut) + "^" * max(
        min(stop - start, len(line) - start + first, 60), 1
    )
    piece = " ".join(text[start:stop].split())[:60]
    return ValueError(
        f"line {text.count(chr(10), 0, start) + 1} of the equations, at {piece!r}: {cause}\n"
        f"    {line[cut : cut + 130]}\n    {pointer}"
    )


def _statements(text: str) -> list[list[Token]]:
    """Split the text. A statement goes on in brackets, and where an operator meets a line end."""
    tokens = [
        Token(found.lastgroup or "", found[0], found.start())
        for found in _TOKEN.finditer(text)
        if found.lastgroup != "skip"
    ]
    statements: list[list[Token]] = [[]]
    opened: list[Token] = []
    ended = False
    for token in tokens:
        if token.kind == "other":
            cause = "this character has no meaning here" + ": use ( and )" * (token.text in "[]{}")
            raise error_at(text, token.start, token.start + 1, cause)
        if token.kind == "end":
            ended = bool(statements[-1]) and not opened and statements[-1][-1].text not in "+-**/^="
            continue
        if ended and token.text not in "+-**/^":
            statements.append([])
        ended = False
        if token.text == "(":
            opened.append(token)
        elif token.text == ")" and not opened:
            raise error_at(text, token.start, token.start + 1, "this bracket closes none")
        elif token.text == ")":
            opened.pop()
        elif token.text == "=" and opened:
            break
        statements[-1].append(token)
    if opened:
        raise error_at(text, opened[-1].start, opened[-1].start + 1, "this bracket is not closed")
    return [statement for statement in statements if statement]


def is_reserved(name: str) -> bool:
    """Tell whether a name has a meaning of its own in equations."""
    return name in (*FUNCTIONS, *COORDINATES, "noise", "xi")


class Parser:
    """Parses every statement. `rates` then has the right side of each field, in their order."""

    def __init__(self, text: str, parameters: Collection[str]) -> None:
        if len(text) > MOST_CHARACTERS:
            raise ValueError(
                f"the equations may have {MOST_CHARACTERS:,} characters, got {len(text):,}"
            )
        self.text, self.graph = text, Graph()
        self.spans: dict[int, Span] = {}
        self._parameters = parameters
        self._depths: dict[int, int] = {}
        self._bodies: dict[str, list[Token]] = {}
        self._fields: list[str] = []
        self._defined: dict[str, int | None] = {}
        self._tokens: list[Token] = []
        self._nesting = 0
        for statement in _statements(text):
            self._declare(statement)
        if not 1 <= len(self._fields) <= MOST_FIELDS:
            raise ValueError(
                f"there must be 1 to {MOST_FIELDS} equations such as du/dt = ..., got "
                f"{len(self._fields)}"
            )
        nodes = {name: self._body(name) for name in self._bodies}
        self.rates = {name: nodes[name] for name in self._fields}

    def error(self, where: Token | Span, cause: str) -> ValueError:
        """Return the error that points at a token or a term."""
        stop = where.stop if isinstance(where, Span) else where.start + len(where.text)
        return error_at(self.text, where.start, stop, cause)

    def _declare(self, tokens: list[Token]) -> None:
        words = [token.text for token in tokens]
        is_rate = words[1:4] == ["/", "dt", "="] and re.fullmatch(f"d{NAME}", words[0])
        if not (is_rate or (words[1:2] == ["="] and tokens[0].kind == "name")):
            raise self.error(tokens[0], "a line must be dNAME/dt = ... or NAME = ...")
        name = words[0][1:] if is_rate else words[0]
        if is_reserved(name):
            raise self.error(tokens[0], f"{name} has a meaning of its own: take another name")
        if name in self._bodies or name in self._parameters:
            cause = "is defined twice" if name in self._bodies else "is a parameter too"
            raise self.error(tokens[0], f"{name} {cause}")
        end = Token("end", "", tokens[-1].start)
        self._bodies[name] = [*tokens[4 if is_rate else 2 :], end]
        self._fields += [name] * bool(is_rate)

    def _body(self, name: str) -> int:
        if (node := self._defined.get(name)) is None:
            self._defined[name] = None
            outer, self._tokens = self._tokens, self._bodies[name][::-1]
            node = self._defined[name] = self._sum().node
            if (token := self._tokens.pop()).kind != "end":
                raise self.error(token, "an operator such as * is missing before this")
            self._tokens = outer
        return node

    def _taken(self, *signs: str) -> Token | None:
        return self._tokens.pop() if self._tokens[-1].text in signs else None

    def _made(
        self, operation: str, start: int, stop: int, *parts: int, leaf: object = None
    ) -> Span:
        span = Span(self.graph.add(operation, *parts, leaf=leaf), start, stop)
        self.spans.setdefault(span.node, span)
        # A long sum or product is flat.
        flat = next(
            (kind for kind in (("add", "negate"), ("multiply", "divide")) if operation in kind), ()
        )
        self._depths[span.node] = max(
            (
                self._depths[p]
                + (
                    self.graph.nodes[p].operation not in flat
                    or (operation == "divide" and p == parts[1])
                )
                for p in parts
            ),
            default=0,
        )
        if self._depths[span.node] > MOST_DEPTH:
            raise self.error(span, f"expressions may be nested {MOST_DEPTH} deep")
        if len(self.graph.nodes) > MOST_NODES:
            raise self.error(span, f"the equations may have {MOST_NODES} distinct terms")
        return span

    def _sum(self) -> Span:
        left = self._product()
        while sign := self._taken("+", "-"):
            right = self._product()
            if sign.text == "-":
                right = self._made("negate", sign.start, right.stop, right.node)
            left = self._made("add", left.start, right.stop, left.node, right.node)
        return left

    def _product(self) -> Span:
        left = self._factor()
        while sign := self._taken("*", "/"):
            right = self._factor()
            operation = "multiply" if sign.text == "*" else "divide"
            left = self._made(operation, left.start, right.stop, left.node, right.node)
        return left

    def _factor(self) -> Span:
        self._nesting += 1
        if self._nesting > MOST_DEPTH:
            raise self.error(self._tokens[-1], f"expressions may be nested {MOST_DEPTH} deep")
        if sign := self._taken("+", "-"):
            found = self._factor()
            if sign.text == "-":
                found = self._made("negate", sign.start, found.stop, found.node)
        else:
            found = self._atom()
            if self._taken("**", "^"):
                power = self._factor()
                found = self._made("power", found.start, power.stop, found.node, power.node)
        self._nesting -= 1
        return found

    def _closing(self) -> int:
        if not (bracket := self._taken(")")):
            raise self.error(self._tokens[-1], "an operator or a closing bracket must come here")
        return bracket.start + 1

    def _atom(self) -> Span:
        token = self._tokens.pop()
        start, stop = token.start, token.start + len(token.text)
        if token.kind == "number":
            if not math.isfinite(float(token.text)):
                raise self.error(token, "this number is too large")
            return self._made("number", start, stop, leaf=float(token.text))
        if token.text == "(":
            return Span(self._sum().node, start, self._closing())
        if token.kind != "name":
            place = "after" if token.kind == "end" else "before"
            raise self.error(
                token._replace(text=token.text or " "), f"a term is missing {place} this"
            )
        if self._taken("("):
            return self._call(token)
        name = token.text
        if name in self._fields or name in self._parameters or name in COORDINATES:
            return self._made("name", start, stop, leaf=name)
        if name in self._bodies:
            if self._defined.get(name, 0) is None:
                raise self.error(token, f"{name} is defined by itself")
            return Span(self._body(name), start, stop)
        if name == "pi":
            return self._made("number", start, stop, leaf=math.pi)
        if _NOISE.fullmatch(name):
            return self._made("noise", start, stop, leaf=name)
        known = [*self._bodies, *self._parameters, *COORDINATES, "noise"]
        raise self._unknown(token, "field, parameter or subexpression", known)

    def _unknown(self, token: Token, kind: str, known: list[str]) -> ValueError:
        close = difflib.get_close_matches(token.text[:50], known, 1)
        hint = f"did you mean {close[0]}?" if close else f"there are {', '.join(known[:30])}"
        return self.error(token, f"{token.text[:50]} is no {kind}; {hint}")

    def _call(self, token: Token) -> Span:
        if token.text not in FUNCTIONS:
            raise self._unknown(token, "function", list(FUNCTIONS))
        parts = [self._sum().node]
        while self._taken(","):
            parts.append(self._sum().node)
        stop = self._closing()
        several = token.text in ("min", "max")
        if several != (len(parts) > 1):
            count = "two arguments or more" if several else "one argument"
            raise self.error(Span(0, token.start, stop), f"{token.text} takes {count}")
        found = self._made(token.text, token.start, stop, *parts[:2])
        for part in parts[2:]:
            found = self._made(token.text, token.start, stop, found.node, part)
        return found
