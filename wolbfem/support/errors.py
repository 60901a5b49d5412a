"""The errors that wolbfem raises on purpose."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The error for bad input, in a scenario, a file, a model or an argument.

    Attributes:
        problems: One line for each fault. Each begins with the key or the file at fault.

    Example:
        >>> import wolbfem
        >>> try:
        ...     wolbfem.Scenario(domain={"shape": "interval", "size": 30}, time={"horizon": -1})
        ... except wolbfem.InputError as error:
        ...     print(error.problems[0].partition(":")[0])
        time.horizon
    """

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


class SolverError(RuntimeError):
    """The error for a computation that could not be completed. It is raised on every rank alike.

    Example:
        >>> import wolbfem
        >>> line = wolbfem.Scenario(domain={"shape": "interval", "size": 30}, time={"horizon": 40})
        >>> explosive = wolbfem.ScalarModel(lambda p: p**2, lambda p: 1)
        >>> try:
        ...     wolbfem.Problem(line, model=explosive).value(1.0)
        ... except wolbfem.SolverError as error:
        ...     print(str(error).partition(":")[0])
        the solution is not finite
    """


def suggestion(word: str, known: Iterable[str]) -> str:
    """A clause that offers the nearest known word, or else lists them."""
    options = list(known)
    close = difflib.get_close_matches(word[:80], options, n=1)
    if close:
        return f"did you mean {close[0]!r}?"
    if not options:
        return "there are none"
    return "choose from " + ", ".join(options[:20]) + (", ..." if len(options) > 20 else "")
