"""The package's own exception, and wording that its messages share."""

import difflib
from collections.abc import Iterable


class StoreError(ValueError):
    """A store or buffer is damaged, unfinished, too new, or in another writer's hands."""


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest of the known names, or lists them."""
    names = [str(each) for each in known]
    folded = {each.casefold(): each for each in names}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if nearest:
        return f"Did you mean {folded[nearest[0]]!r}?"
    if not names:
        return "There are none."
    return f"Choose from {', '.join(map(repr, names[:12]))}{', ...' if len(names) > 12 else ''}."
