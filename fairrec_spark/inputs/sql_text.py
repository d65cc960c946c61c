"""The SQL that a user gives as a condition or as a column, and what its text tells without Spark."""

from __future__ import annotations

import re
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple

from fairrec_spark.errors import InputError
from fairrec_spark.limits import MAX_SQL_DEPTH, MAX_SQL_LENGTH, MAX_SQL_NAMES, MAX_SQL_OPERATORS
from fairrec_spark.settings.kinds import SQL_QUOTED

SHOWN = 300  # characters of SQL in a message
_COMMENT = r"--[^\n]*|/\*(?s:.*?)(?:\*/|$)"
_TOKEN = rf"{_COMMENT}|({SQL_QUOTED}|\d+\.\d+|\w+|[<>=!]+|\|\||[-+*/%().,])"
_OPERATORS = {"and", "or", "when", "+", "-", "*", "/", "%", "||"}
_NOT_NAMES = {"and", "or", "not", "in", "is", "null", "like", "ilike", "rlike", "between", "true", "false", "as"}


class Sql(NamedTuple):
    option: str  # such as --catalog-where
    given: str  # as the user wrote it: an expression starts with "="
    rewritten: str | None = None  # what is evaluated in its place

    def __str__(self) -> str:
        if len(self.given) <= SHOWN:
            return f'{self.option} "{self.given}"'
        starts = (token.start() for token in re.finditer(_TOKEN, self.given))
        cut = next((start for start in starts if start > SHOWN - 50), SHOWN)
        return f'{self.option} "{self.given[:cut]}..."'

    @property
    def text(self) -> str:
        return self.rewritten or self.given.removeprefix("=")

    @property
    def is_expression(self) -> bool:
        return self.given.startswith("=")

    @property
    def tokens(self) -> tuple[str, ...]:
        """The words, quoted pieces and signs, without comments. SQL beyond the stated limits is refused here."""
        return _tokens(self.option, self.given.removeprefix("="))

    def fields_of(self, record: str) -> list[str]:
        """List the names that follow `record` and a dot.

        >>> Sql("--eligible-where", "customer.age >= product.`min age` OR Customer.vip").fields_of("customer")
        ['age', 'vip']
        """
        tokens = ["", *self.tokens]
        paths = zip(tokens, tokens[1:], tokens[2:], tokens[3:], strict=False)
        fields = [
            _name_in(field) or field
            for before, word, dot, field in paths
            if before != "." and (_name_in(word) or "").casefold() == record and dot == "."
        ]
        return list({field.casefold(): field for field in fields}.values())

    @property
    def words(self) -> list[str]:
        """The words that may name a column.

        >>> Sql("--name-col", "=concat(Title, ' for ', `Unit price` * 2)").words
        ['Title', 'Unit price']
        """
        tokens = self.tokens
        uncalled = (token for token, after in zip(tokens, [*tokens[1:], ""], strict=False) if after != "(")
        return list(dict.fromkeys(filter(None, map(_name_in, uncalled))))

    def renamed(self, record: str, new: str) -> Sql:
        """Put another name in place of `record` wherever a dot follows it.

        >>> Sql("--catalog-where", "parent.live AND Parent != 'parent.x'").renamed("parent", "up").text
        "up.live AND Parent != 'parent.x'"
        """
        pattern = rf"(?i)({SQL_QUOTED})|(?<![\w.]){record}(?=\s*\.)"
        return self._replace(rewritten=re.sub(pattern, lambda found: found[1] or new, self.text))

    def comparisons(self) -> list[list[str]]:
        """Split the words, texts and comparing signs at AND and OR, but not within BETWEEN ... AND."""
        found: list[list[str]] = [[]]
        is_in_range = False
        for token in (token for token in self.tokens if token not in (*"-+*/%().,", "||")):
            word = token.lower()
            if word in ("and", "or") and not is_in_range:
                found.append([])
            else:
                found[-1].append(token)
            if word in ("between", "and"):
                is_in_range = word == "between"
        return found


@lru_cache(64)
def _tokens(option: str, text: str) -> tuple[str, ...]:
    def refuse_above(limit: int, count: int, what: str, remedy: str) -> None:
        if count > limit:
            raise InputError(f"{option} has {count:,} {what}, and the limit is {limit:,}. {remedy}")

    in_a_view = "Work it out as a column of the input, and name that column."
    refuse_above(MAX_SQL_LENGTH, len(text), "characters", in_a_view)
    tokens = tuple(filter(None, re.findall(_TOKEN, text)))
    # A sign after a comma or a bracket belongs to its number.
    operators = sum(token.lower() in _OPERATORS and before not in (",", "(") for before, token in pairwise(tokens))
    in_a_list = "Compare a column with many values by IN, as in brand IN ('a', 'b')."
    refuse_above(MAX_SQL_OPERATORS, operators, "operators such as AND, OR, WHEN and +", in_a_list)
    depths = accumulate((token == "(") - (token == ")") for token in tokens)
    refuse_above(MAX_SQL_DEPTH, max(depths, default=0), "levels of brackets", "Leave out those that are not needed.")
    names = {name.casefold() for name in map(_name_in, tokens) if name}
    refuse_above(MAX_SQL_NAMES, len(names), "different names", f"Put text in single quotes. {in_a_view}")
    return tokens


def _name_in(token: str) -> str | None:
    if token.startswith("`"):
        return token[1:-1].replace("``", "`")
    return token if re.fullmatch(r"\w+", token) and not is_constant(token) else None


def is_constant(token: str) -> bool:
    return token.lower() in _NOT_NAMES or bool(re.fullmatch(r"[\d.]+", token))


def expression(option: str, value: str | None) -> Sql | None:
    """Read the value of a column option as SQL, if it starts with "="."""
    return Sql(option, value) if value and value.startswith("=") else None


def without_alias(item: str) -> tuple[str, str]:
    """Split an item of --export-cols into what is read and what it is called.

    >>> without_alias("=concat('/p/', Handle) AS url"), without_alias("price")
    (("=concat('/p/', Handle)", 'url'), ('price', 'price'))
    """
    aliased = re.fullmatch(r"(?is)(=.+?)\s+as\s+(?:(\w+)|`([^`]+)`)", item)
    return (aliased[1], aliased[2] or aliased[3]) if aliased else (item, item)
