"""Short labels for names and for the leading candidates.

A *candidate* is one of the models that are averaged, and the *leading* ones are those with most
weight. A candidate's full label joins its terms with " + ", which can be too long for a table.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..checks import counted

_TERM_SEPARATOR = " + "
# A shortened name keeps at least three characters at each end, around the two dots.
_MIN_NAME_WIDTH = 8


def shorten(text: str, width: int) -> str:
    """Return the text, cut at the end if it has more than `width` characters."""
    if len(text) <= width:
        return text
    return text[: width - len("...")] + "..."


def _shorten_in_middle(name: str, width: int) -> str:
    """Return the name, cut in the middle if it is too long, since names differ least there."""
    if len(name) <= width:
        return name
    n_at_each_end = (width - len("..")) // 2
    return f"{name[:n_at_each_end]}..{name[-n_at_each_end:]}"


@dataclass(frozen=True)
class Leaders:
    """The candidates with most weight, in order of their weight.

    Attributes
    ----------
    positions : ndarray of shape (n_leaders,)
        Their positions among all the candidates.
    labels : sequence of str
        Their full labels.
    nobs : ndarray of shape (n_leaders,)
        The number of rows on which each was fitted.
    terms : ndarray of shape (n_leaders, n_terms)
        Marks the terms that each has.
    all_weights : ndarray of shape (n_candidates,)
        The weights of all the candidates.
    names : list of str
        The name of each term.
    union : ndarray of shape (n_terms,)
        Marks the terms that any candidate has, whether it leads or not.
    """

    positions: Ints
    labels: Sequence[str]
    nobs: Ints
    terms: Mask
    all_weights: Floats
    names: list[str]
    union: Mask

    @property
    def weights(self) -> Floats:
        """The weights of the leading candidates."""
        return self.all_weights[self.positions]

    @property
    def n_others(self) -> int:
        """The number of further candidates that have some weight."""
        return int(np.count_nonzero(self.all_weights)) - len(self.positions)

    @property
    def weight_of_others(self) -> float:
        """The total weight of those further candidates."""
        return max(float(self.all_weights.sum() - self.weights.sum()), 0.0)

    def short_labels(self, width: int) -> list[str]:
        """Return a short label for each leader, of at most `width` characters where possible.

        Leaders whose short labels would read the same are described instead by how they differ
        from the first.
        """
        short_labels = [self._short_label(leader, width) for leader in range(len(self.labels))]
        distinct_labels = []
        for leader, label in enumerate(short_labels):
            if leader > 0 and short_labels.count(label) > 1:
                label = self._difference_from_first(leader)
            distinct_labels.append(label)
        return distinct_labels

    def _short_label(self, leader: int, width: int) -> str:
        """Return the first description of a leader that fits in `width`.

        The choices are its full label, the terms that it lacks, its terms under shortened names,
        and the start of its label with a count of its terms.
        """
        label = self.labels[leader]
        if len(label) <= width:
            return label

        lacking_terms = self._list_terms(self.union & ~self.terms[leader])
        by_lacking_terms = f"all but {lacking_terms}" if lacking_terms else "all terms"
        if len(by_lacking_terms) <= width:
            return by_lacking_terms

        names = label.split(_TERM_SEPARATOR)
        name_width = max(width // len(names) - len(_TERM_SEPARATOR), _MIN_NAME_WIDTH)
        by_short_names = _TERM_SEPARATOR.join(
            _shorten_in_middle(name, name_width) for name in names
        )
        if len(by_short_names) <= width:
            return by_short_names

        term_count = f" ({counted(len(names), 'term')})"
        return shorten(label, width - len(term_count)) + term_count

    def _difference_from_first(self, leader: int) -> str:
        """Return a label such as "as the first; with a; without b, c"."""
        added_terms = self._list_terms(self.terms[leader] & ~self.terms[0])
        removed_terms = self._list_terms(self.terms[0] & ~self.terms[leader])

        label = "as the first"
        if added_terms:
            label += f"; with {added_terms}"
        if removed_terms:
            label += f"; without {removed_terms}"
        return label

    def _list_terms(self, terms: Mask) -> str:
        return ", ".join(self.names[term] for term in np.flatnonzero(terms))
