"""Rewriting a rule on curves as one on numbers.

A *reduction* makes a number of a curve: `max(stress)`, `gain[5e3]`, `rms(volts[0:1] - 3)`. Each becomes a
name, which all other code takes for an output. A condition on a curve must hold at every point, so

    stress <= 110                 becomes   max(stress) <= 110
    gain >= mask                  becomes   min(gain - mask) >= 0
    hertz < 1e4 or gain <= -40    becomes   margin(hertz < 1e4 or gain <= -40) >= 0
"""

import ast
from collections.abc import Callable, Collection, Iterator
from itertools import pairwise

REDUCERS = "max", "min", "mean", "rms", "integral", "argmax", "argmin", "margin"
MIRRORED: dict[type, type] = {ast.Lt: ast.Gt, ast.LtE: ast.GtE, ast.Gt: ast.Lt, ast.GtE: ast.LtE}


def is_window(node: ast.AST) -> bool:
    return isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Slice)


def reducer_of(node: ast.AST) -> tuple[str, ast.expr] | None:
    """The function and its argument, if `node` looks like a reduction. That of a point is "at"."""
    match node:
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in REDUCERS:
            return name, argument
        case ast.Subscript(value=argument) if not is_window(node):
            return "at", argument
    return None


def pointwise_nodes(node: ast.AST) -> Iterator[ast.AST]:
    """`node` and all within it, but for reductions, the ends of windows and the names of functions."""
    if reducer_of(node):
        return
    yield node
    match node:
        case ast.Subscript(value=inner):
            yield from pointwise_nodes(inner)
        case ast.Call(args=arguments):
            for each in arguments:
                yield from pointwise_nodes(each)
        case _:
            for child in ast.iter_child_nodes(node):
                yield from pointwise_nodes(child)


def names_in(node: ast.AST) -> list[str]:
    """Those of values, in the order of the text. `part.mass` is a catalogue's, and counts as `part`."""
    functions = {id(each.func) for each in ast.walk(node) if isinstance(each, ast.Call)}
    found = [n for n in ast.walk(node) if isinstance(n, ast.Name) and id(n) not in functions]
    return list(
        dict.fromkeys(n.id for n in sorted(found, key=lambda n: getattr(n, "col_offset", 0)))
    )


def _call(function: str, argument: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(function), [argument], [])


class Lowering:
    """`curves` are the names that vary along an axis; `outputs` all that are no columns or constants."""

    def __init__(self, curves: Collection[str], outputs: Collection[str]) -> None:
        self._curves, self._outputs = curves, outputs

    def _varies(self, node: ast.AST) -> bool:
        return any(
            is_window(each) or (isinstance(each, ast.Name) and each.id in self._curves)
            for each in pointwise_nodes(node)
        )

    def _comparison(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> ast.expr:
        if not self._varies(left):
            left, op, right = right, MIRRORED[type(op)](), left
        if names_in(right):
            left, right = ast.BinOp(left, ast.Sub(), right), ast.Constant(0)
        function = "max" if isinstance(op, ast.Lt | ast.LtE) else "min"
        return ast.Compare(_call(function, left), [op], [right])

    def _has_output(self, node: ast.expr) -> bool:
        return any(name in self._outputs for name in names_in(node))

    def at_every_point(self, node: ast.expr) -> ast.expr:
        """The condition `node`, with a reduction round each part that varies along an axis."""
        if not self._varies(node):
            return node
        match node:
            case ast.BoolOp(op=op, values=parts) if (
                isinstance(op, ast.And) or sum(map(self._varies, parts)) == 1
            ):
                return ast.BoolOp(op, list(map(self.at_every_point, parts)))
            case ast.Compare(left=left, ops=[op], comparators=[right]) if type(op) in MIRRORED:
                return self._comparison(left, op, right)
            case ast.Compare(left=left, ops=[_, _, *_] as ops, comparators=rights):
                links = zip(ops, pairwise([left, *rights]), strict=True)
                each = [ast.Compare(a, [op], [b]) for op, (a, b) in links]
                return ast.BoolOp(ast.And(), list(map(self.at_every_point, each)))
        return ast.Compare(_call("margin", node), [ast.GtE()], [ast.Constant(0)])

    def named(self, tree: ast.expr, name_for: Callable[[ast.expr], str]) -> ast.expr:
        """`tree`, with a name in place of each outermost reduction of outputs."""
        has_output = self._has_output

        class Naming(ast.NodeTransformer):
            def visit(self, node: ast.AST) -> ast.AST:
                if isinstance(node, ast.expr) and reducer_of(node) and has_output(node):
                    return ast.Name(name_for(node))
                return self.generic_visit(node)

        found = Naming().visit(tree)
        assert isinstance(found, ast.expr)
        return found
