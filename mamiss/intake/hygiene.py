"""Columns that a formula would silently misread: text for numbers, dates, labels."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from numbers import Real
from typing import Any

import numpy as np

from ..arrays import Floats, Ints
from ..checks import listing
from ..exceptions import MamissError

ENORMOUS = 1e100

_PLACEHOLDER = re.compile(
    r"\s*(|\.[a-z]?|-+|\?+|[\u2013\u2014]|n/?a|n\.a\.|nan|<na>|null|missing|#\S+)\s*", re.I
)
_CURRENCY = r"[$\u20ac\u00a3\u00a5]"
_SIGN = r"[-+\u2212]"
_NUMBER = re.compile(
    rf"\s*'?[(<>]?\s*{_SIGN}?{_CURRENCY}?\s*{_SIGN}?[.,]?\d[\d.,'\u2019\s]*(e{_SIGN}?\d+)?"
    rf"\s*(%|{_CURRENCY})?[-)]?\s*",
    re.I,
)
_WITH_UNIT = re.compile(rf"\D{{0,4}}{_NUMBER.pattern}\D{{0,12}}\d?", re.I)
_BAND = re.compile(r"\s*\d[\d.]*\s*[-\u2013]\s*\d[\d.]*\D{0,12}")
_DATE = re.compile(
    r"\s*(\d{4}([-/.])\d{1,2}\2\d{1,2}|\d{1,2}([-/.])\d{1,2}\3(\d{4}|\d\d)"
    r"|\d{1,2}[- ]?[a-z]{3,9}[- ]?\d{2,4}|[a-z]{3,9}\.? \d{1,2},? \d{4})([ T].*)?\s*",
    re.I,
)
_NUMERAL = re.compile(r"(?:(?<![\w.])-)?(?:\d{1,3}(?:,\d{3})+(?!\d)|\d+)(?:\.\d+)?")
_IDENTIFIER = re.compile(r"(?i:(^|[\W_])id$|^id[\W_]|^unnamed: \d+$|^index$)|[a-z]I[dD]$")


def as_written(name: str) -> str:
    """How a formula refers to a column."""
    return name if name.isidentifier() else f"Q({name!r})"


def are_dates(levels: Sequence[Any]) -> bool:
    return any(
        isinstance(level, date | timedelta | np.datetime64 | np.timedelta64) for level in levels
    )


def in_a_unit(name: Any, example: Any) -> str:
    """How to make numbers of dates or durations. pandas' own conversion gives nanoseconds."""
    values = f"data[{name!r}]" if isinstance(name, str) else "values"
    if not isinstance(example, timedelta | np.timedelta64):
        values = f"({values} - start)"
    return f"Turn it into a number in the unit that you mean: {values} / pd.Timedelta(days=1)."


def refuse_dates(name: str, examples: Sequence[Any], response: bool = False) -> None:
    advice = in_a_unit(name if name.isidentifier() else None, next(iter(examples), None))
    if response:
        raise MamissError(
            f"The response {name!r} holds dates or times ({listing(map(str, examples), 3)}). "
            + advice
        )
    if name.startswith("offset("):
        raise MamissError(f"{name} holds dates or times. {advice}")
    raise MamissError(
        f"Column {name!r} holds dates or times ({listing(map(str, examples), 3)}), which "
        f"would become one dummy each. {advice} Write C({as_written(name)}) if you want the "
        "dummies."
    )


def refuse_text(name: str, levels: Sequence[Any], counts: Ints, response: bool = False) -> None:
    """Raise if a text column looks like numbers, dates or an identifier."""
    seen = {str(level): int(n) for level, n in zip(levels, counts, strict=True) if n}
    real = {text: n for text, n in seen.items() if not _PLACEHOLDER.fullmatch(text)}
    total = sum(real.values())
    if 2 * sum(n for text, n in real.items() if _DATE.fullmatch(text)) > total:
        refuse_dates(name, list(real), response)
    escape = (
        "" if response else f" If the values really are categories, write C({as_written(name)})."
    )
    # Beside "25-29", "<25" is one more band, and not a number below a limit of detection.
    banded = any(map(_BAND.fullmatch, real))
    numbers = (text for text in real if not (banded and text.lstrip()[0] in "<>"))
    if 2 * sum(real[text] for text in numbers if _NUMBER.fullmatch(text)) > total:
        odd = [text for text in seen if not _is_float(text)]
        culprits = f"values such as {listing(odd)}" if odd else f"quoting: {listing(seen)}"
        raise MamissError(
            f"Column {name!r} is mostly numbers, but is stored as text because of "
            f"{culprits}. Read the file with the na_values=, decimal= or thousands= "
            f"that it needs, or clean the column and apply pd.to_numeric.{escape}"
        )
    if response and 2 * sum(n for text, n in real.items() if _WITH_UNIT.fullmatch(text)) > total:
        if len(real) > 2:
            raise MamissError(
                f"The response {name!r} holds numbers with units ({listing(real, 3)}). Bring them "
                "to one unit, and keep the number: "
                f"data[{name!r}].str.extract(r'(-?[\\d.]+)')[0]"
                ".astype(float)."
            )
    elif not response and len(real) >= 10 and len(real) > 0.5 * total:
        raise MamissError(
            f"Column {name!r} has {len(real):,} distinct values in {total:,} rows "
            f"({listing(real, 3)}), like an identifier or numbers with units. Leave it "
            f"out of the formula (- {as_written(name)}) or convert it.{escape}"
        )


def refuse_value_labels(name: str, levels: Sequence[Any]) -> None:
    """Stata's and SPSS's readers make a number categorical if any value has a label."""
    labels = [level for level in levels if isinstance(level, str)]
    numbers = [level for level in levels if isinstance(level, Real)]
    if labels and len(numbers) > 2 * len(labels):
        raise MamissError(
            f"Column {name!r} is categorical, but holds {len(numbers):,} numbers beside the "
            f"value label {listing(labels)}, so it would get a dummy for every number. If the "
            f"label marks a gap, use pd.to_numeric(data[{name!r}].astype(object), "
            "errors='coerce'); otherwise read the file with convert_categoricals=False. For "
            f"the dummies, write C({as_written(name)})."
        )


def refuse_alphabetical_order(name: str, levels: Sequence[Any]) -> None:
    """Raise if levels whose order matters hold numbers, but were sorted as text.

    Only labels that are alike but for their numbers are compared. So "10 years" may not precede
    "2 years", while "12 hours" may precede "2 days".
    """
    if not all(isinstance(level, str) for level in levels) or list(levels) != sorted(levels):
        return
    latest: dict[str, tuple[list[float], str]] = {}
    for level in levels:
        wording = _NUMERAL.sub("#", level).strip()
        numbers = [float(numeral.replace(",", "")) for numeral in _NUMERAL.findall(level)]
        earlier_numbers, earlier = latest.get(wording, (numbers, level))
        if numbers < earlier_numbers:
            raise MamissError(
                f"The levels of {name!r} are numbers held as text, and are in alphabetical order, "
                f"so that {earlier!r} comes before {level!r}. Convert the column with "
                "pd.to_numeric, or list the levels from lowest to highest in "
                f".cat.reorder_categories([...]) or in C({as_written(name)}, levels=[...])."
            )
        latest[wording] = numbers, level


def _strays(levels: Sequence[Any]) -> list[str]:
    """Among labels that are mostly numbers, those without a digit."""
    strays = [level for level in levels if isinstance(level, str) and not re.search(r"\d", level)]
    numbers = (isinstance(level, Real) or _is_float(str(level)) for level in levels)
    return strays if strays and sum(numbers) > 2 * len(strays) else []


def refuse_missing_codes(name: str, levels: Sequence[Any]) -> None:
    """Among numbers, a letter is one of Stata's or SAS's kinds of gap, and no group."""
    codes = [s for s in _strays(levels) if _PLACEHOLDER.fullmatch(s) or re.fullmatch("[a-z]", s)]
    if codes:
        raise MamissError(
            f"Column {name!r} is mostly numbers, but also has {listing(codes)}, which would be "
            f"one more group. If that marks a gap, use data[{name!r}].mask(data[{name!r}]"
            f".isin({codes!r})). If it is a label, use data[{name!r}].astype(str)"
            ".astype('category')."
        )


def label_warnings(name: str, levels: Sequence[Any]) -> Iterator[str]:
    """For groups, effects and strata."""
    spelling = list(level_warnings(name, levels))
    yield from spelling
    if not spelling and (strays := _strays(levels)):
        yield (
            f"Column {name!r} is mostly numbers, but also has {listing(strays)}. Each is taken "
            "as one group. If it marks a gap, replace it with NaN."
        )


def rounding_warnings(name: str, values: Floats, dtype: Any) -> Iterator[str]:
    """Labels held as floats, beyond the size up to which those can count."""
    limit = 2.0**24 if getattr(dtype, "numpy_dtype", dtype) == np.float32 else 2.0**53
    if (np.abs(values) > limit).any():
        yield (
            f"Column {name!r} holds labels such as {np.nanmax(np.abs(values)):.0f} as floats, "
            "which are too coarse for so many digits, so different labels may have been merged. "
            f"Read the file with dtype={{{name!r}: str}}."
        )


def reference_warnings(name: str, levels: Sequence[Any], counts: Ints) -> Iterator[str]:
    """A stray cell that sorts first becomes what every other level is compared with."""
    seen = np.flatnonzero(counts)
    if len(seen) < 3 or not isinstance(levels[seen[0]], str):
        return
    first, usual = counts[seen[0]], np.median(counts[seen[1:]])
    if first == 1 and usual >= 10:
        commonest = levels[int(np.argmax(counts))]
        yield (
            f"The reference level of {name!r} is {levels[seen[0]]!r}, which only one row "
            "holds, so all its coefficients rest on that row. Correct the value if it is a slip, "
            "or choose the reference: "
            f"C({as_written(name)}, Treatment({commonest!r}))."
        )


def _is_float(text: str) -> bool:
    try:
        return bool(np.isfinite(float(text)))
    except ValueError:
        return False


def _gist(text: str) -> str:
    """A level without the differences that a reader would not take for a new level."""
    plain = unicodedata.normalize("NFKC", text).casefold()
    return "".join(c for c in plain if c.isprintable() and not c.isspace()).rstrip(".")


def _meaning(level: Any) -> str:
    """The text of a whole number or a day, without padding."""
    text = str(level)
    if re.fullmatch(r"\d+(\.0)?", text):
        return text.removesuffix(".0").lstrip("0") or "0"
    return text.removesuffix(" 00:00:00")


def level_warnings(name: str, levels: Sequence[Any]) -> Iterator[str]:
    texts = [level for level in levels if isinstance(level, str)]
    spellings = defaultdict(list)
    for text in texts:
        spellings[_gist(text)].append(text)
    twins = [text for group in spellings.values() if len(group) > 1 for text in group]
    if twins:
        yield (
            f"Column {name!r} has levels that differ only in case, spaces, a final stop "
            f"or their encoding: {listing(twins, 6)}. They are treated as different. To merge "
            "them, apply .str.normalize('NFKC').str.strip().str.rstrip('.').str.lower()."
        )
    meanings = defaultdict(list)
    for level in levels if texts else ():
        meanings[_meaning(level)].append(level)
    if same := [level for group in meanings.values() if len(group) > 1 for level in group]:
        yield (
            f"Column {name!r} has levels that are one number or date in different spellings: "
            f"{listing(same, 6)}. They are treated as different. To merge them, apply "
            "pd.to_numeric or pd.to_datetime."
        )
    blanks = [text for text in texts if _PLACEHOLDER.fullmatch(text)]
    if blanks:
        yield (
            f"Column {name!r} has levels that look like missing values: "
            f"{listing(blanks)}. They are treated as categories. If they are gaps, "
            "replace them with NaN, or read the file with na_values=."
        )


def identifier_warnings(name: str, values: Floats) -> Iterator[str]:
    if not _IDENTIFIER.search(name):
        return
    distinct = np.unique(values[~np.isnan(values)])
    if len(distinct) >= 10 and (distinct == np.round(distinct)).all():
        yield (
            f"Column {name!r} looks like an identifier ({listing(map(int, distinct), 3)}) "
            f"but is used as a number. Leave it out (- {as_written(name)}), write "
            f"C({as_written(name)}) for one effect each, or I({as_written(name)}) to "
            "keep it as a number."
        )
