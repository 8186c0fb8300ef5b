"""An option that is given twice never loses a value in silence."""

import sys
from collections.abc import Mapping
from typing import Any

from typer.core import TyperOption

from bitmend._base.text import quoted

# Their values all apply. The fault language reads each line as a text of its own.
_ADDING_UP = {"--faults", "--reverse-faults"}


def watch_for_repeats(command: Any) -> None:
    """Covers each option of the command that takes one value, so no command has to think of it."""
    for option in command.params:
        if isinstance(option, TyperOption) and not (
            option.is_flag or option.multiple or option.count
        ):
            option.__class__ = _SingleOption


class _SingleOption(TyperOption):
    """The last value counts, so that a script can override its own defaults, and it says so."""

    def add_to_parser(self, parser: Any, ctx: Any) -> None:
        parser.add_option(self, self.opts, self.name, action="append", nargs=self.nargs)

    def consume_value(self, ctx: Any, opts: Mapping[str, Any]) -> Any:
        if values := opts.get(name := str(self.name)):
            opts = {**opts, name: self._one_of(values, quiet=ctx.resilient_parsing)}
        return super().consume_value(ctx, opts)

    def _one_of(self, values: list[Any], *, quiet: bool) -> Any:
        flag = max(self.opts, key=len)
        if flag in _ADDING_UP:
            return "\n".join(values)
        ignored = [quoted(str(value)) for value in dict.fromkeys(values) if value != values[-1]]
        if ignored and not quiet:
            print(
                f"bitmend: warning: {flag} takes one value: using {quoted(str(values[-1]))}, "
                f"and ignoring {', '.join(ignored)}",
                file=sys.stderr,
            )
        return values[-1]
