"""Find the columns that a formula would silently misread.

A formula gives a dummy to every distinct value (every *level*) of a column that is not numeric. So
one "n/a" among numbers, a date, or a label in two spellings changes the model without any error.
The functions named ``refuse_...`` raise for such columns, and those named ``..._warnings`` yield
messages for the cases that may be intended. They are called while the data are read, before any
fit. A *gap* is a missing value.

The limits on counts of levels and rows are round figures, which decide only on messages.
"""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import date, timedelta
from numbers import Real
from typing import Any

import numpy as np

from ..arrays import Floats, Ints
from ..checks import listing
from ..exceptions import MamissError

# Larger values are refused like infinite ones. Sums of squares of smaller ones cannot overflow.
ENORMOUS = 1e100
# Up to these sizes a float64 and a float32 hold every integer, given their 53 and 24 binary digits.
LARGEST_EXACT_INTEGER = 2**53
_LARGEST_EXACT_IN_FLOAT32 = 2**24

# With fewer distinct values than this, a column is not suspected of being an identifier.
_FEWEST_IDENTIFIERS = 10
# A level with a single row stands out if the median level has at least this many.
_ROWS_OF_COMMON_LEVEL = 10

# What people and programs write for a gap: "", ".", ".a", "--", "?", "n/a", "null", "#DIV/0!".
_PLACEHOLDER = re.compile(
    r"\s*(|\.[a-z]?|-+|\?+|[\u2013\u2014]|n/?a|n\.a\.|nan|<na>|null|missing|#\S+)\s*", re.I
)
_CURRENCY = r"[$\u20ac\u00a3\u00a5]"
_SIGN = r"[-+\u2212]"
# A number as a spreadsheet may show it: "1,234.5", "$12", "(3.1)", "<0.01", "12%".
_NUMBER = re.compile(
    rf"\s*'?[(<>]?\s*{_SIGN}?{_CURRENCY}?\s*{_SIGN}?[.,]?\d[\d.,'\u2019\s]*(e{_SIGN}?\d+)?"
    rf"\s*(%|{_CURRENCY})?[-)]?\s*",
    re.I,
)
# A number with a little text before or after it: "72 kg", "USD 30".
_NUMBER_WITH_UNIT = re.compile(rf"\D{{0,4}}{_NUMBER.pattern}\D{{0,12}}\d?", re.I)
# A range of numbers: "25-29", "25-29 years".
_BAND = re.compile(r"\s*\d[\d.]*\s*[-\u2013]\s*\d[\d.]*\D{0,12}")
# A date, with or without a time: "2020-03-01", "1/3/20", "01mar2020", "March 1, 2020".
_DATE = re.compile(
    r"\s*(\d{4}([-/.])\d{1,2}\2\d{1,2}|\d{1,2}([-/.])\d{1,2}\3(\d{4}|\d\d)"
    r"|\d{1,2}[- ]?[a-z]{3,9}[- ]?\d{2,4}|[a-z]{3,9}\.? \d{1,2},? \d{4})([ T].*)?\s*",
    re.I,
)
# A number inside a label, such as the "1,000" of "under 1,000 miles".
_NUMERAL = re.compile(r"(?:(?<![\w.])-)?(?:\d{1,3}(?:,\d{3})+(?!\d)|\d+)(?:\.\d+)?")
# The name of an identifier: "id", "firm_id", "personID", "index", "Unnamed: 0".
_IDENTIFIER_NAME = re.compile(r"(?i:(^|[\W_])id$|^id[\W_]|^unnamed: \d+$|^index$)|[a-z]I[dD]$")


def formula_name(name: str) -> str:
    """Return a column's name as it must be written in a formula."""
    return name if name.isidentifier() else f"Q({name!r})"


def is_float32(dtype: Any) -> bool:
    """Return whether a NumPy, nullable or Arrow dtype holds floats in single precision."""
    return bool(getattr(dtype, "numpy_dtype", dtype) == np.float32)


def _is_finite_number(text: str) -> bool:
    try:
        return bool(np.isfinite(float(text)))
    except ValueError:
        return False


# Dates


def has_dates(levels: Sequence[Any]) -> bool:
    """Return whether any level is a date or a duration."""
    return any(
        isinstance(level, date | timedelta | np.datetime64 | np.timedelta64) for level in levels
    )


def advice_on_dates(name: Any, example: Any) -> str:
    """Return a sentence on how to turn dates or durations, such as `example`, into numbers.

    It advises dividing by a unit, because pandas' own conversion gives nanoseconds. If `name` is
    a string, the sentence refers to that column.
    """
    expression = f"data[{name!r}]" if isinstance(name, str) else "values"
    if not isinstance(example, timedelta | np.timedelta64):
        expression = f"({expression} - start)"
    return f"Turn it into a number in the unit that you mean: {expression} / pd.Timedelta(days=1)."


def refuse_dates(name: str, examples: Sequence[Any], response: bool = False) -> None:
    """Raise the error for a covariate, an offset or the `response` that holds dates."""
    column_name = name if name.isidentifier() else None
    advice = advice_on_dates(column_name, next(iter(examples), None))
    quoted_examples = listing(map(str, examples), 3)
    if response:
        raise MamissError(
            f"The response {name!r} holds dates or times ({quoted_examples}). {advice}"
        )
    if name.startswith("offset("):
        raise MamissError(f"{name} holds dates or times. {advice}")
    raise MamissError(
        f"Column {name!r} holds dates or times ({quoted_examples}), which would become one "
        f"dummy each. {advice} Write C({formula_name(name)}) if you want the dummies."
    )


# Text and categories that should be numbers


def refuse_text(name: str, levels: Sequence[Any], counts: Ints, response: bool = False) -> None:
    """Raise if a column of text looks like dates, numbers or an identifier.

    Parameters
    ----------
    name : str
        The column's name.
    levels : sequence of length n_levels
        Its distinct values.
    counts : ndarray of shape (n_levels,)
        The number of rows that hold each.
    response : bool
        Whether the column is the response, which cannot be declared categorical with ``C()``.
    """
    all_counts = {str(level): int(n) for level, n in zip(levels, counts, strict=True) if n > 0}
    # Placeholders for gaps say nothing about what the rest of the column is.
    text_counts = {text: n for text, n in all_counts.items() if not _PLACEHOLDER.fullmatch(text)}

    if _is_majority(filter(_DATE.fullmatch, text_counts), text_counts):
        refuse_dates(name, list(text_counts), response)

    if_categories = ""
    if not response:
        if_categories = f" If the values really are categories, write C({formula_name(name)})."

    if _is_majority(_texts_like_numbers(list(text_counts)), text_counts):
        unreadable = [text for text in all_counts if not _is_finite_number(text)]
        if unreadable:
            cause = f"values such as {listing(unreadable)}"
        else:
            cause = f"quoting: {listing(all_counts)}"
        raise MamissError(
            f"Column {name!r} is mostly numbers, but is stored as text because of "
            f"{cause}. Read the file with the na_values=, decimal= or thousands= "
            f"that it needs, or clean the column and apply pd.to_numeric.{if_categories}"
        )

    if response:
        _refuse_response_with_units(name, text_counts)
        return

    n_levels = len(text_counts)
    n_rows = sum(text_counts.values())
    if n_levels >= _FEWEST_IDENTIFIERS and n_levels > 0.5 * n_rows:
        raise MamissError(
            f"Column {name!r} has {n_levels:,} distinct values in {n_rows:,} rows "
            f"({listing(text_counts, 3)}), like an identifier or numbers with units. Leave it "
            f"out of the formula (- {formula_name(name)}) or convert it.{if_categories}"
        )


def _is_majority(texts: Iterable[str], text_counts: Mapping[str, int]) -> bool:
    """Return whether over half of the rows hold one of these texts."""
    return 2 * sum(text_counts[text] for text in texts) > sum(text_counts.values())


def _texts_like_numbers(texts: Sequence[str]) -> list[str]:
    numbers = [text for text in texts if _NUMBER.fullmatch(text)]
    # Beside "25-29", "<25" is one more band, and not a number below a limit of detection.
    if any(_BAND.fullmatch(text) for text in texts):
        return [text for text in numbers if text.lstrip()[0] not in "<>"]
    return numbers


def _refuse_response_with_units(name: str, text_counts: Mapping[str, int]) -> None:
    has_units = _is_majority(filter(_NUMBER_WITH_UNIT.fullmatch, text_counts), text_counts)
    # Two levels make a binary response, whatever their labels are.
    if has_units and len(text_counts) > 2:
        raise MamissError(
            f"The response {name!r} holds numbers with units ({listing(text_counts, 3)}). Bring "
            "them to one unit, and keep the number: "
            f"data[{name!r}].str.extract(r'(-?[\\d.]+)')[0].astype(float)."
        )


def refuse_value_labels(name: str, levels: Sequence[Any]) -> None:
    """Raise if a categorical is really a number of which a few values have labels.

    The readers of Stata's and SPSS's files make a number categorical if any value has a label,
    such as "Not measured" for 999.
    """
    labels = [level for level in levels if isinstance(level, str)]
    numbers = [level for level in levels if isinstance(level, Real)]
    if labels and len(numbers) > 2 * len(labels):
        raise MamissError(
            f"Column {name!r} is categorical, but holds {len(numbers):,} numbers beside the "
            f"value label {listing(labels)}, so it would get a dummy for every number. If the "
            f"label marks a gap, use pd.to_numeric(data[{name!r}].astype(object), "
            "errors='coerce'); otherwise read the file with convert_categoricals=False. For "
            f"the dummies, write C({formula_name(name)})."
        )


def refuse_alphabetical_order(name: str, levels: Sequence[Any]) -> None:
    """Raise if levels whose order matters hold numbers, but were sorted as text.

    Only labels that are alike but for their numbers are compared. So "10 years" may not precede
    "2 years", while "12 hours" may precede "2 days".
    """
    if not all(isinstance(level, str) for level in levels) or list(levels) != sorted(levels):
        return

    previous_by_wording: dict[str, str] = {}
    for level in levels:
        wording = _NUMERAL.sub("#", level).strip()
        previous = previous_by_wording.get(wording)
        if previous is not None and _numbers_in(level) < _numbers_in(previous):
            raise MamissError(
                f"The levels of {name!r} are numbers held as text, and are in alphabetical order, "
                f"so that {previous!r} comes before {level!r}. Convert the column with "
                "pd.to_numeric, or list the levels from lowest to highest in "
                f".cat.reorder_categories([...]) or in C({formula_name(name)}, levels=[...])."
            )
        previous_by_wording[wording] = level


def _numbers_in(label: str) -> list[float]:
    return [float(numeral.replace(",", "")) for numeral in _NUMERAL.findall(label)]


# The labels of groups, absorbed effects and strata


def _words_among_numbers(levels: Sequence[Any]) -> list[str]:
    """Return the labels without a digit, if numbers outnumber them by more than two to one."""
    words = [level for level in levels if isinstance(level, str) and not re.search(r"\d", level)]
    if not words:
        return []
    n_numbers = sum(isinstance(level, Real) or _is_finite_number(str(level)) for level in levels)
    return words if n_numbers > 2 * len(words) else []


def refuse_missing_codes(name: str, levels: Sequence[Any]) -> None:
    """Raise if labels that are mostly numbers include a code for a gap.

    Among numbers, a single letter is one of Stata's or SAS's kinds of gap, and not a group.
    """
    gap_codes = [
        word
        for word in _words_among_numbers(levels)
        if _PLACEHOLDER.fullmatch(word) or re.fullmatch("[a-z]", word)
    ]
    if gap_codes:
        raise MamissError(
            f"Column {name!r} is mostly numbers, but also has {listing(gap_codes)}, which would be "
            f"one more group. If that marks a gap, use data[{name!r}].mask(data[{name!r}]"
            f".isin({gap_codes!r})). If it is a label, use data[{name!r}].astype(str)"
            ".astype('category')."
        )


def label_warnings(name: str, levels: Sequence[Any]) -> Iterator[str]:
    """Yield warnings of doubtful labels of groups, absorbed effects or strata."""
    spelling_warnings = list(level_warnings(name, levels))
    if spelling_warnings:
        yield from spelling_warnings
        return

    words = _words_among_numbers(levels)
    if words:
        yield (
            f"Column {name!r} is mostly numbers, but also has {listing(words)}. Each is taken "
            "as one group. If it marks a gap, replace it with NaN."
        )


def rounding_warnings(name: str, values: Floats, dtype: Any) -> Iterator[str]:
    """Yield a warning if labels are floats of a size at which neighbouring integers merge."""
    limit = _LARGEST_EXACT_IN_FLOAT32 if is_float32(dtype) else LARGEST_EXACT_INTEGER
    if (np.abs(values) > float(limit)).any():
        yield (
            f"Column {name!r} holds labels such as {np.nanmax(np.abs(values)):.0f} as floats, "
            "which are too coarse for so many digits, so different labels may have been merged. "
            f"Read the file with dtype={{{name!r}: str}}."
        )


# The levels and names of covariates


def reference_warnings(name: str, levels: Sequence[Any], counts: Ints) -> Iterator[str]:
    """Yield a warning if the reference level has one row, while the other levels are common.

    A mistyped cell that sorts first becomes the level that every other is compared with.
    """
    used_codes = np.flatnonzero(counts)
    if len(used_codes) < 3:
        return
    reference = levels[used_codes[0]]
    if not isinstance(reference, str):
        return

    n_reference_rows = counts[used_codes[0]]
    median_rows = np.median(counts[used_codes[1:]])
    if n_reference_rows == 1 and median_rows >= _ROWS_OF_COMMON_LEVEL:
        commonest = levels[int(np.argmax(counts))]
        yield (
            f"The reference level of {name!r} is {reference!r}, which only one row holds, so all "
            "the column's coefficients rest on that row. Correct the value if it is a mistake, "
            f"or choose the reference: C({formula_name(name)}, Treatment({commonest!r}))."
        )


def level_warnings(name: str, levels: Sequence[Any]) -> Iterator[str]:
    """Yield warnings of levels that are spellings of one value, or that look like gaps."""
    texts = [level for level in levels if isinstance(level, str)]
    if not texts:
        return

    similar_texts = _levels_sharing_a_key(texts, _normalized_text)
    if similar_texts:
        yield (
            f"Column {name!r} has levels that differ only in case, spaces, a final stop or their "
            f"encoding: {listing(similar_texts, 6)}. They are treated as different. To merge "
            "them, apply .str.normalize('NFKC').str.strip().str.rstrip('.').str.lower()."
        )

    equal_values = _levels_sharing_a_key(levels, _unpadded_text)
    if equal_values:
        yield (
            f"Column {name!r} has levels that are one number or date in different spellings: "
            f"{listing(equal_values, 6)}. They are treated as different. To merge them, apply "
            "pd.to_numeric or pd.to_datetime."
        )

    placeholders = [text for text in texts if _PLACEHOLDER.fullmatch(text)]
    if placeholders:
        yield (
            f"Column {name!r} has levels that look like missing values: "
            f"{listing(placeholders)}. They are treated as categories. If they are gaps, "
            "replace them with NaN, or read the file with na_values=."
        )


def _levels_sharing_a_key(levels: Sequence[Any], key: Callable[[Any], str]) -> list[Any]:
    """Return the levels whose key another level has too, with those of one key together."""
    levels_by_key = defaultdict(list)
    for level in levels:
        levels_by_key[key(level)].append(level)

    sharing = []
    for group in levels_by_key.values():
        if len(group) > 1:
            sharing.extend(group)
    return sharing


def _normalized_text(text: str) -> str:
    """Return text without differences of case, encoding, spaces or a final stop."""
    folded = unicodedata.normalize("NFKC", text).casefold()
    visible = "".join(c for c in folded if c.isprintable() and not c.isspace())
    return visible.rstrip(".")


def _unpadded_text(level: Any) -> str:
    """Return a level as text, in which "007" and 7.0 are "7", and a time of midnight is cut."""
    text = str(level)
    if re.fullmatch(r"\d+(\.0)?", text):
        digits = text.removesuffix(".0").lstrip("0")
        return digits if digits else "0"
    return text.removesuffix(" 00:00:00")


def identifier_warnings(name: str, values: Floats) -> Iterator[str]:
    """Yield a warning if a numeric covariate has the name and the values of an identifier."""
    if not _IDENTIFIER_NAME.search(name):
        return
    distinct = np.unique(values[~np.isnan(values)])
    if len(distinct) >= _FEWEST_IDENTIFIERS and (distinct == np.round(distinct)).all():
        yield (
            f"Column {name!r} looks like an identifier ({listing(map(int, distinct), 3)}) "
            f"but is used as a number. Leave it out (- {formula_name(name)}), write "
            f"C({formula_name(name)}) for one effect each, or I({formula_name(name)}) to "
            "keep it as a number."
        )
