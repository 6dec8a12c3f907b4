"""Restore the numbers of a file of version 1 or 2 that another program has saved again.

The checksum of those versions tells 1.0 from 1, and jq and Node write both as 1. This module only
proposes how the numbers may have been spelt. The reader accepts a proposal if it has the file's
checksum, and is then sure to hold just what was written. A wrong guess can therefore get a sound
file refused, but never a damaged one accepted.

A *tree* is a piece of code or a list of levels, as in ``["add", ["column", "x"], 1]``.
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from itertools import chain, combinations, islice
from typing import Any

# Outside the trees, those versions have integers under these keys, and floats under all others.
_KEYS_OF_POSITIONS = {
    "codes", "factors", "input", "inputs", "kept", "lacks", "needs", "offsets", "pairs", "term",
}  # fmt: skip
# The lists of these operations were learnt from the data, and so hold floats.
_OPERATIONS_WITH_LEARNT_LISTS = ("polynomial", "bspline", "cubic_spline")
# All the proposals together have at most this many characters, which take about a second to check.
_MOST_CHARACTERS = 2**24


def possible_originals(content: Any) -> Iterator[Any]:
    """Yield the forms that the content may have had, the likeliest first.

    They are all one object, which changes in place between them.
    """
    open_operations: list[list[Any]] = []
    content = _restore(content, open_operations, holds_integers=False)

    # In a tree, the user may have written either 1 or 1.0. Integers are the commoner.
    choices = chain.from_iterable(
        combinations(open_operations, size) for size in range(len(open_operations) + 1)
    )
    n_proposals = 1 + _MOST_CHARACTERS // len(json.dumps(content))
    for chosen_operations in islice(choices, n_proposals):
        for operation in chosen_operations:
            _spell_whole_numbers(operation, float)
        yield content
        for operation in chosen_operations:
            _spell_whole_numbers(operation, int)


def _restore(value: Any, open_operations: list[list[Any]], holds_integers: bool) -> Any:
    """Return a value with floats wherever the format had them.

    The operations whose whole numbers may have been either are added to `open_operations`.
    """
    if isinstance(value, dict):
        restored = {}
        for key, inner in value.items():
            # A factor's width counts its columns, whereas a kernel's is a distance.
            is_count = key == "width" and "code" in value
            restored[key] = _restore(inner, open_operations, is_count or key in _KEYS_OF_POSITIONS)
        return restored

    if isinstance(value, list) and len(value) > 0 and isinstance(value[0], str):
        _restore_tree(value, open_operations, is_learnt=False)
        return value
    if isinstance(value, list):
        return [_restore(inner, open_operations, holds_integers) for inner in value]
    if type(value) is int and not holds_integers:
        return float(value)
    return value


def _restore_tree(tree: list[Any], open_operations: list[list[Any]], is_learnt: bool) -> None:
    """Restore the floats of a tree in place, or add its operations to `open_operations`."""
    operation = tree[0]
    if is_learnt or operation == "duration":
        _spell_whole_numbers(tree, float)
    elif any(type(argument) is int for argument in tree):
        open_operations.append(tree)

    has_learnt_lists = is_learnt or operation in _OPERATIONS_WITH_LEARNT_LISTS
    for argument in tree[1:]:
        if isinstance(argument, list):
            _restore_tree(argument, open_operations, has_learnt_lists and argument[0] == "list")


def _spell_whole_numbers(operation: list[Any], number_type: type) -> None:
    """Give this type, in place, to those arguments of an operation that are whole numbers."""
    for position, argument in enumerate(operation):
        # The type is tested exactly, because a boolean is an instance of int.
        if type(argument) in (int, float) and argument % 1 == 0:
            operation[position] = number_type(argument)
