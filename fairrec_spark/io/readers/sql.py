"""The SQL that a user gives as a condition or as a column, and what its text tells without Spark."""

from __future__ import annotations

import re
from typing import NamedTuple

from fairrec_spark.settings.kinds import SQL_QUOTED

_TOKEN = rf"{SQL_QUOTED}|\d+\.\d+|\w+|[<>=!]+|[-+*/%().]"
_SIGN = r"(?i)[<>=!]+|[-+*/%]|between|div"
_NOT_NAMES = {"and", "or", "not", "in", "is", "null", "like", "ilike", "rlike", "between", "true", "false", "as"}


class Sql(NamedTuple):
    option: str  # such as --catalog-where
    given: str  # as the user wrote it: an expression starts with "="

    def __str__(self) -> str:
        return f'{self.option} "{self.given}"'

    @property
    def text(self) -> str:
        return self.given.removeprefix("=")

    @property
    def tokens(self) -> list[str]:
        return re.findall(_TOKEN, self.text)

    def _names(self) -> list[tuple[str, list[str], list[str]]]:
        """List each word that may be a column or a field, with the tokens before its path (nearest first) and after."""
        found, tokens = [], self.tokens
        for i, token in enumerate(tokens):
            if (name := _name_in(token)) is not None and (token[0] == "`" or tokens[i + 1 : i + 2] != ["("]):
                before = tokens[:i][::-1]
                while before[:1] == ["."]:
                    before = before[2:]
                found.append((name, before, tokens[i + 1 :]))
        return found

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
        return list(dict.fromkeys(name for name, _, _ in self._names() if name))

    def numeric_words(self, gives_text: bool) -> set[str]:
        """Choose the words whose cells are read as numbers if they all are such, in lower case.

        A word that is compared with text is left out. In SQL that `gives_text`, such as an id, a word must stand
        beside a sign, since "1,2" or "1.10" would not survive as a number.

        >>> sorted(Sql("--catalog-where", "stock > 0 AND code != 'none' AND round(price) < 9").numeric_words(False))
        ['price', 'stock']
        >>> Sql("--category-col", "=if(price > 9, 'dear', code)").numeric_words(True)
        {'price'}
        """
        numeric, textual = set(), set()
        for name, before, after in self._names():
            if not gives_text or any(re.fullmatch(_SIGN, token) for token in (*before[:1], *after[:1])):
                numeric.add(name.casefold())
            if re.match(r"""(?i)([<>=!]+|(not )?in \() ['"](?![-+\d.]+['"])""", " ".join(after[:4])):
                textual.add(name.casefold())
        return numeric - textual

    def logical_words(self) -> set[str]:
        """Find the words that stand alone as a truth, in lower case.

        >>> Sql("--eligible-where", "(NOT product.adult OR age > 17) AND stock BETWEEN 1 AND most").logical_words()
        {'adult'}
        """
        alone = [[token for token in tokens if token.lower() != "not"] for tokens in self.comparisons()]
        paths = {tuple(tokens) for tokens in alone if tokens and ".".join(tokens) in "".join(self.tokens)}
        return {name.casefold() for path in paths if (name := _name_in(path[-1]))}

    def comparisons(self) -> list[list[str]]:
        """Split the words, texts and comparing signs at AND and OR, but not within BETWEEN ... AND."""
        found: list[list[str]] = [[]]
        for token in (token for token in self.tokens if token not in tuple("-+*/%().")):
            words = [each.lower() for each in found[-1]]
            ends_range = token.lower() == "and" and words.count("between") > words.count("and")
            if token.lower() in ("and", "or") and not ends_range:
                found.append([])
            else:
                found[-1].append(token)
        return found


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
