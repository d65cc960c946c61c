"""Where a user's SQL names a column, and what each place asks for. Spark evaluates the user's text, not this tree."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from sqlglot import exp
from sqlglot.dialects.spark import Spark
from sqlglot.errors import SqlglotError
from sqlglot.tokens import Token, TokenType

from fairrec_spark.inputs.sql import functions
from fairrec_spark.inputs.sql.functions import Use

# sqlglot reorders and wraps the arguments of the functions that it knows. Under this prefix they stay as written.
AS_WRITTEN = "written_"
# The keywords of an expression. Spark takes nearly any other for a column's name, such as `values` or `end_date`.
GRAMMAR = {
    *("and", "or", "not", "in", "is", "null", "true", "false", "between", "like", "ilike", "rlike", "regexp"),
    *("case", "when", "then", "else", "end", "as", "div", "escape", "interval", "distinct", "over", "any", "all"),
    *("asc", "desc", "rows", "range", "row"),
}
ORDERINGS = (exp.GT, exp.GTE, exp.LT, exp.LTE, exp.Between)
ARITHMETIC = (exp.Mul, exp.Div, exp.IntDiv, exp.Mod, exp.Neg)
TEXT_OPERATORS = (exp.DPipe, exp.Substring, exp.StrPosition, exp.Overlay, exp.Trim, exp.Collate, exp.Bracket)
TEXT_TESTS = (exp.Like, exp.ILike, exp.RegexpLike)
WRAPPERS = (exp.Paren, exp.Alias, exp.IgnoreNulls, exp.RespectNulls)


class TextSpan(NamedTuple):
    """Where something stands in the SQL's text."""

    start: int
    stop: int


class Place(NamedTuple):
    """What lies between a node and the root."""

    hides_null: bool = False  # whether a null here could still give true, as within coalesce()
    is_tried: bool = False  # within try_cast, by which the user accepts a null for what cannot be read
    is_in_window: bool = False  # so that a cell decides about other rows
    is_compared: bool = True  # false for a stand-in, such as the '' of coalesce(status, '')
    sum: list[Operands] | None = None  # the terms of the sum that it lies in


class Mention(NamedTuple):
    """One place at which a column is named."""

    path: tuple[str, ...]
    span: TextSpan
    place: Place
    names_a_field: bool  # as in struct(price), which has the field `price`


class Constant(NamedTuple):
    text: str
    span: TextSpan
    is_compared: bool


@dataclass(eq=False)
class Operands:
    """Things that must have one type, such as both sides of a comparison."""

    use: Use
    columns: list[Mention] = field(default_factory=list)
    quoted: list[Constant] = field(default_factory=list)
    numbers: list[Constant] = field(default_factory=list)
    computed: list[Use] = field(default_factory=list)  # what each other operand gives
    is_ranked: bool = False  # whether a function such as max() picks among them
    records: list[tuple[exp.Expr, Place]] = field(default_factory=list)  # the operands that are structs


def find_uses(text: str, result: Use) -> list[Operands] | None:
    """List the groups of operands in some SQL whose result has this use, or return None if it cannot be parsed.

    >>> found = find_uses("phone RLIKE '^[+]44' AND coalesce(price, 0) * 2 > list.price", Use.TRUTH)
    >>> [(each.use.name, [column.path for column in each.columns]) for each in found if each.columns]
    [('TEXT', [('phone',)]), ('NUMBER', [('price',)]), ('ORDERED', [('list', 'price')])]
    """
    for frees_keywords in (False, True):
        with suppress(SqlglotError, ValueError, RecursionError):
            (tree,) = Spark().parser().parse_into(exp.Condition, _tokens(text, frees_keywords), text)
            finder = _Finder(reads_times=result is Use.TRUTH)
            finder.group(result, [tree], Place())
            return finder.found
    return None


def _tokens(text: str, frees_keywords: bool) -> list[Token]:
    tokens = Spark().tokenize(text)
    for place, token in enumerate(tokens):
        word = text[token.start : token.end + 1].lower()
        following = [each.token_type for each in tokens[place + 1 : place + 3]]
        is_call = following[:1] == [TokenType.L_PAREN]
        is_type = word == "decimal" and following[1:] == [TokenType.NUMBER]  # as in DECIMAL(10, 2)
        if is_call and word in functions.KNOWN_FUNCTIONS and not is_type:
            token.token_type = TokenType.VAR
            token.text = AS_WRITTEN + word
        elif frees_keywords and not is_call and word.isidentifier() and word not in GRAMMAR:
            token.token_type = TokenType.VAR
    return tokens


def _function_name(node: exp.Expr | None) -> str:
    """Name the function that a node calls, if it is one of `KNOWN_FUNCTIONS`."""
    is_known = isinstance(node, exp.Anonymous) and node.name.startswith(AS_WRITTEN)
    return node.name.removeprefix(AS_WRITTEN) if node and is_known else ""


def _path_of(node: exp.Expr) -> list[exp.Expr]:
    """List the names of a column such as order.items.price. Any other node has none."""
    if isinstance(node, exp.Column) and all("start" in part.meta for part in node.parts):
        return list(node.parts)
    if isinstance(node, exp.Dot) and isinstance(node.expression, exp.Identifier):
        above = _path_of(node.this)
        return above and [*above, node.expression]
    return []


def _span_of(first: exp.Expr, last: exp.Expr) -> TextSpan:
    return TextSpan(first.meta["start"], last.meta["end"] + 1)


def _terms(node: exp.Expr, operators: tuple[type[exp.Expr], ...]) -> Iterator[exp.Expr]:
    """Yield the operands of a chain such as a OR b OR c, whose tree is too deep for recursion."""
    links = (*operators, exp.Paren)
    return (each for each in node.dfs(prune=lambda each: not isinstance(each, links)) if not isinstance(each, links))


@dataclass
class _Finder:
    reads_times: bool  # In an expression, a function of times reads text by Spark's own rules.
    found: list[Operands] = field(default_factory=list)

    def group(self, use: Use, nodes: Iterable[exp.Expr | None], place: Place) -> Operands:
        """Note that these nodes share one type."""
        operands = Operands(Use.TEXT if use is Use.TIME and not self.reads_times else use)
        for node in filter(None, nodes):
            self._add(operands, node, place._replace(is_compared=True))
        is_ordered = operands.is_ranked or use is Use.ORDERED
        for record, within in operands.records:
            self._each(Use.ORDERED if is_ordered else Use.TEXT, record.expressions, within)
        self.found.append(operands)
        return operands

    def _each(self, use: Use, nodes: Iterable[exp.Expr], place: Place) -> list[Operands]:
        return [self.group(use, [node], place) for node in nodes]

    def _add(self, operands: Operands, node: exp.Expr, place: Place) -> None:
        """Add an operand. One that only passes on others, as coalesce() and max() do, adds those."""
        name = _function_name(node)
        hiding = place._replace(hides_null=True)
        if names := _path_of(node):
            path = tuple(each.name for each in names)
            names_a_field = _function_name(node.parent) == "struct"
            operands.columns.append(Mention(path, _span_of(names[0], names[-1]), place, names_a_field))
        elif isinstance(node, exp.Literal) and "start" in node.meta:
            constants = operands.quoted if node.is_string else operands.numbers
            constants.append(Constant(node.name, _span_of(node, node), place.is_compared))
        elif isinstance(node, WRAPPERS) or (isinstance(node, exp.Trim) and not node.expression):
            self._add(operands, node.this, place)
        elif isinstance(node, exp.Window):
            within = hiding._replace(is_in_window=True)
            self._each(Use.TEXT, node.args.get("partition_by") or [], within)
            self.group(Use.ANY, [node.args.get("order")], within._replace(sum=None))
            self._add(operands, node.this, within)
        elif isinstance(node, exp.Filter):
            self.group(Use.TRUTH, [node.expression.this], hiding)
            self._add(operands, node.this, place)
        elif isinstance(node, exp.Tuple) or name in functions.RECORDS:
            operands.records.append((node, hiding))
        elif branches := self._branches(node, hiding._replace(is_tried=False, sum=None)):
            operands.is_ranked |= name in functions.RANK
            hides_null = place.hides_null or name not in ("", "nullif", "if", "nvl2")
            for branch in branches:
                self._add(operands, branch, place._replace(hides_null=hides_null, is_compared=False))
        elif not isinstance(node, exp.Null):
            operands.computed.append(self._compute(node, operands.use, place))

    def _branches(self, node: exp.Expr, of_tests: Place) -> list[exp.Expr]:
        """List the nodes of which this one gives one, and note the tests that choose."""
        name = _function_name(node)
        if name in ("lag", "lead", "nth_value"):  # The second argument counts rows.
            return node.expressions[::2]
        if name in functions.PASS_ON:
            return [each for each in node.expressions if not isinstance(each, exp.Lambda)]
        if name in functions.CHOOSE_BY:
            position, use = functions.CHOOSE_BY[name]
            self.group(use, node.expressions[position : position + 1], of_tests)
            return [each for index, each in enumerate(node.expressions) if index != position]
        if not isinstance(node, exp.Case):
            return []
        tests = [each.this for each in node.args["ifs"]]
        if node.this:
            self.group(Use.EQUAL, [node.this, *tests], of_tests)
        else:
            self._each(Use.TRUTH, tests, of_tests)
        values = [*(each.args["true"] for each in node.args["ifs"]), node.args.get("default")]
        return list(filter(None, values))

    def _compute(self, node: exp.Expr, use: Use, place: Place) -> Use:
        """Note the uses within an operator or a call, whose own result has the `use`. Returns what it gives."""
        if self._is_test(node, place._replace(sum=None)):
            return Use.TRUTH
        if isinstance(node, ARITHMETIC):
            self._each(Use.NUMBER, _terms(node, ARITHMETIC), place)
            return Use.NUMBER
        if isinstance(node, exp.Add | exp.Sub):
            terms: list[Operands] = []
            terms += self._each(Use.AMOUNT, _terms(node, (exp.Add, exp.Sub)), place._replace(sum=terms))
            return Use.AMOUNT
        if isinstance(node, exp.Cast):
            return self._cast(node, place)
        if isinstance(node, exp.Extract):
            self.group(Use.TIME, [node.expression], place)
            return Use.NUMBER
        if isinstance(node, exp.Ordered):
            return self.group(Use.ORDERED, [node.this], place).use
        if isinstance(node, exp.CurrentDate | exp.CurrentTimestamp):
            return Use.TIME
        if _function_name(node) in functions.SIGNATURES:
            return self._call(_function_name(node), node.expressions, place)
        within = Place(hides_null=True, is_in_window=place.is_in_window)
        if use is Use.TEXT or isinstance(node, TEXT_OPERATORS):
            self._each(Use.TEXT, _terms(node, (type(node),)), within)
        elif not isinstance(node, exp.Query):  # whose names are those of another table
            self._each(Use.ANY, node.iter_expressions(), within)
        return Use.ANY

    def _is_test(self, node: exp.Expr, place: Place) -> bool:
        """Note the uses within a node that gives true or false. Returns whether it is one."""
        hiding = place._replace(hides_null=True)
        if isinstance(node, exp.And | exp.Or | exp.Not):
            self._each(Use.TRUTH, _terms(node, (exp.And, exp.Or, exp.Not)), place)
        elif isinstance(node, ORDERINGS):
            self.group(Use.ORDERED, node.iter_expressions(), place)
        elif isinstance(node, exp.EQ | exp.NEQ | exp.In):
            self.group(Use.EQUAL, node.iter_expressions(), place)
        elif isinstance(node, exp.NullSafeEQ | exp.NullSafeNEQ) or _function_name(node) in functions.EQUALITIES:
            self.group(Use.EQUAL, node.iter_expressions(), hiding)
        elif isinstance(node, exp.Is):
            self.group(Use.PRESENCE if isinstance(node.expression, exp.Null) else Use.TRUTH, [node.this], hiding)
        elif isinstance(node, TEXT_TESTS):
            self._each(Use.TEXT, node.iter_expressions(), hiding)
        else:
            return isinstance(node, exp.Boolean)
        return True

    def _cast(self, node: exp.Cast, place: Place) -> Use:
        if node.to.is_type(*exp.DataType.NUMERIC_TYPES):
            use = Use.NUMBER
        elif node.to.is_type(*exp.DataType.TEMPORAL_TYPES):
            use = Use.TIME
        elif node.to.is_type("boolean"):
            use = Use.TRUTH
        else:
            use = Use.TEXT
        # sqlglot reads both cast and try_cast as TryCast in Spark's dialect, and marks only the second as safe.
        self.group(use, [node.this], place._replace(is_tried=place.is_tried or bool(node.args.get("safe"))))
        return use

    def _call(self, name: str, arguments: list[exp.Expr], place: Place) -> Use:
        uses, result = functions.SIGNATURES[name]
        if name in functions.TAKE_PATTERNS and len(arguments) > 1:
            uses = (Use.TEXT,)
        if name in functions.WITH_UNITS and len(arguments) == 3:
            uses = functions.WITH_UNITS[name]
        if result is Use.TIME and uses[:2] == (Use.TIME, Use.NUMBER):  # date_add(d, n) is d + n.
            place = place._replace(sum=[Operands(Use.TIME, computed=[Use.TIME])])
        for position, argument in enumerate(arguments):
            use = uses[min(position, len(uses) - 1)]
            hides_null = place.hides_null or use in (Use.PRESENCE, Use.TEXT) or name == "nanvl"
            self.group(use, [argument], place._replace(hides_null=hides_null))
        return result
