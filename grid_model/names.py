"""How users and results refer to the rows of a pandapower table: by name, else by index."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from feederflex_base import InputError
from feederflex_base.errors import did_you_mean

_MOST_NAMES_TO_COMPARE = 20_000
_WHOLE_WITH_POINT = re.compile(r"\d+\.0")


class Names:
    """`find(label(index))` is always `index`.

    Where a reader made the indices up, `by_index` is false, and only "index:12" reaches them.
    """

    def __init__(self, table: Any, word: str, source: str, *, by_index: bool = True) -> None:
        self._word, self._source, self.by_index = word, source, by_index
        self._indices = {str(index): index for index in table.index.tolist()}
        self._bare_indices: Mapping[str, int] = self._indices if by_index else {}
        self._names = dict(zip(self._indices.values(), map(name_text, table["name"]), strict=True))
        self._named: dict[str, list[int]] = {}
        for index, name in self._names.items():
            if name:
                self._named.setdefault(name, []).append(index)

    def __contains__(self, index: int) -> bool:
        return index in self._names

    def label(self, index: int) -> str:
        name = self._names[index]
        if name and len(self._named[name]) == 1:
            return name if self._meanings(name) == [index] else f"name:{name}"
        return str(index) if self._meanings(str(index)) == [index] else f"index:{index}"

    def knows(self, text: str) -> bool:
        return bool(self._meanings(name_text(text)))

    def find(self, text: str) -> int:
        """Letter case counts only where it tells two names apart."""
        text = name_text(text)
        meanings = self._meanings(text) or self._by_folded_name.get(text.casefold(), [])
        if not meanings and _WHOLE_WITH_POINT.fullmatch(text):
            meanings = self._meanings(text.removesuffix(".0"))
        if len(meanings) == 1:
            return meanings[0]
        if not meanings:
            raise InputError(f"{self._source} has no {self._word} {text!r}.{self._hint(text)}")
        choices = " or ".join(
            f"index:{index} (named {self._names[index]!r})" for index in meanings[:5]
        )
        by_name = f", or name:{text}" if len(self._named.get(text, ())) == 1 else ""
        raise InputError(
            f"{self._source}: {text!r} could mean more than one {self._word}. "
            f"Write {choices}{by_name}."
        )

    @cached_property
    def _by_folded_name(self) -> dict[str, list[int]]:
        folded: dict[str, list[int]] = defaultdict(list)
        for name, indices in self._named.items():
            folded[name.casefold()] += indices
        return folded

    def _meanings(self, text: str) -> list[int]:
        kind, colon, rest = text.partition(":")
        if colon and kind == "index":
            return [self._indices[rest]] if rest in self._indices else []
        if colon and kind == "name":
            return self._named.get(rest, [])
        meanings = self._named.get(text, [])
        index = self._bare_indices.get(text)
        return meanings if index is None or index in meanings else [*meanings, index]

    def _hint(self, text: str) -> str:
        if len(self._named) <= _MOST_NAMES_TO_COMPARE and (hint := did_you_mean(text, self._named)):
            return hint
        examples = ", ".join(self.label(index) for index in list(self._names)[:4])
        return f" The first ones are {examples}." if examples else ""


def name_text(name: Any) -> str:
    """A workbook turns the name 12 into 12.0 and an empty one into NaN; macOS splits accents."""
    if isinstance(name, str):
        return unicodedata.normalize("NFC", name.strip())
    import pandas as pd

    if not pd.api.types.is_scalar(name) or pd.isna(name):
        return ""
    return str(int(name)) if isinstance(name, float) and name.is_integer() else str(name)


def column_of_names(texts: list[str]) -> list[str]:
    """pandas writes 701 as 701.0 throughout a column that has an empty cell."""
    names = [name_text(text) for text in texts]
    if all(map(_WHOLE_WITH_POINT.fullmatch, filter(None, names))):
        return [name.removesuffix(".0") for name in names]
    return names
