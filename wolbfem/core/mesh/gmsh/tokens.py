"""A .geo script as words that can be looked at and replaced, while its lines keep their numbers."""

import re

_TOKEN = re.compile(
    r"""
      //[^\n]* | /\*.*?(?:\*/|\Z)                  # comments
    | "[^"]*(?:"|\Z) | '[^']*(?:'|\Z)              # strings
    | (?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?         # numbers
    | [A-Za-z_]\w*                                 # names
    | [-+*/=!<>]= | .                              # operators, and all else
    """,
    re.DOTALL | re.ASCII | re.VERBOSE,
)


class Tokens:
    """Indexing gives the words as they were written, and "" beyond either end."""

    def __init__(self, text: str) -> None:
        self.words: list[str] = []
        self._gaps = [""]  # before each word, and after the last
        for token in _TOKEN.findall(text):
            if token.startswith(("//", "/*")):
                self._gaps[-1] += "\n" * token.count("\n") + " "
            elif token.isspace():
                self._gaps[-1] += token
            else:
                self.words.append(token)
                self._gaps.append("")
        self._output = list(self.words)

    def __getitem__(self, place: int) -> str:
        return self.words[place] if 0 <= place < len(self.words) else ""

    def string(self, place: int) -> str | None:
        """What the word holds, if it is in quotes."""
        return self[place][1:-1] if self[place].startswith(('"', "'")) else None

    def statement_end(self, place: int) -> int:
        try:
            return self.words.index(";", place)
        except ValueError:
            return len(self.words) - 1

    def closing(self, opening: int) -> int:
        """The bracket that closes the one at `opening`."""
        depth = 0
        for place in range(opening, len(self.words)):
            depth += (self[place] in ("(", "[", "{")) - (self[place] in (")", "]", "}"))
            if depth <= 0:
                return place
        return len(self.words) - 1

    def replace(self, first: int, last: int, text: str) -> None:
        self._output[first : last + 1] = [text] + [""] * (last - first)

    def text(self, first: int = 0, last: int | None = None) -> str:
        """With the replacements."""
        places = range(first, len(self.words) if last is None else last + 1)
        return "".join(self._gaps[place] + self._output[place] for place in places)


def quoted(text: object) -> str:
    """The language has no escapes, but it has two kinds of quotes."""
    return f"'{text}'" if '"' in str(text) else f'"{text}"'
