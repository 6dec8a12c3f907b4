"""Recognise imputations that another program exported one below the other in a single frame.

Such a frame is a *stack*. Fitted as one sample, it would give standard errors that are far too
small, so `rows.Source` splits it into its imputations, or warns if it cannot.

A *marker* is the column that numbers the imputations, and a *block* is the rows that share one of
its values. Block 0 is often the *original data*, which still have their missing values (*gaps*).
A *row label* is a column that says which case a row belongs to. In Stata's *mlong* style, the
imputations repeat only the incomplete rows, so the complete rows stand in block 0 alone.

The limits below are round figures, and none is derived from theory.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask, members
from ..checks import listing
from ..exceptions import MamissError
from . import similarity
from .containers import per_row

# These are the markers of mice, Stata, ice, SPSS and SAS, without the X that R's read.csv puts
# before a name.
_MARKER = re.compile(r"\.imp|_?mi_m|_mj|_?imputa\w+_")
# These could be ordinary variables, so the rows must bear them out.
_DOUBTFUL_MARKER = re.compile(r"_?(imp|imputation)([_. ]?(num|number|no|id))?")
# These are the row labels of mice, Stata and ice.
_ROW_LABEL = re.compile(r"\.id|_?mi_id|_mi")
# Stata flags the incomplete rows, and in its wide style calls the first imputation of x "_1_x".
_INCOMPLETE_FLAG = re.compile(r"_?mi_miss")
_WIDE_IMPUTATION = re.compile(r"_1_.+")

# Two blocks bear out a doubtful marker if more than this share of their numbers agree.
_AGREEMENT_WITH_MARKER = 0.5
# Row labels suggest a stack that lost its marker if more than this share of them are repeats.
_REPEATED_LABELS = 0.1

# The complete rows of an mlong file seem lost if the largest row label exceeds the number of rows
# by this factor, and more than this share of the rows differ among the first few imputations.
_LABELS_PER_ROW = 1.1
_MOSTLY_IMPUTED = 0.8
_IMPUTATIONS_COMPARED = 6

# A column was reordered if it holds the same values, at least this many of them in other rows,
# although two of its rows agree by chance with less than this probability.
_FEWEST_MOVED_ROWS = 10
_RARE_TIES = 0.1
# Two data sets of at least this many rows are unrelated if no column reaches this Cohen's kappa.
_FEWEST_UNRELATED_ROWS = 20
_LEAST_KAPPA = 0.15


# The names of the columns


def _normalized_name(name: str) -> str:
    """Return a name in lower case, and without the X that R's read.csv puts before it."""
    return re.sub(r"^x(?=[._])", "", name.lower())


def _columns_matching(frame: pd.DataFrame, *patterns: re.Pattern[str]) -> list[str]:
    """Return the columns whose names match any pattern, in any case and with or without R's X."""
    alternatives = "|".join(pattern.pattern for pattern in patterns)
    any_pattern = re.compile(rf"(?:x(?=[._]))?(?:{alternatives})", re.I)
    return [name for name in frame.columns.tolist() if any_pattern.fullmatch(name)]


def _row_label_column(frame: pd.DataFrame) -> str | None:
    names = _columns_matching(frame, _ROW_LABEL)
    return names[0] if names else None


def _is_certain(marker: str) -> bool:
    return _MARKER.fullmatch(_normalized_name(marker)) is not None


def _is_stata(marker: str) -> bool:
    return _normalized_name(marker).endswith("mi_m")


def bookkeeping_columns(frame: pd.DataFrame) -> list[str]:
    """Return the columns that an export of imputations adds to the data."""
    return _columns_matching(frame, _MARKER, _ROW_LABEL, _INCOMPLETE_FLAG)


# Stacks with a marker


class Imputations(NamedTuple):
    """The marker of a stack, and for each imputation the positions of its rows in the stack."""

    marker: str
    rows: list[Ints]


class _Blocks(NamedTuple):
    """The blocks of a marker, in the order of their numbers.

    Attributes
    ----------
    codes : ndarray of shape (n_rows,)
        Each row's block, or -1 where the marker has a gap.
    rows : list of ndarray
        The positions of each block's rows.
    numbers : ndarray of shape (n_blocks,)
        Each block's number, or NaN if its label is not a number.
    labels : list
        The marker's value in each block.
    """

    codes: Ints
    rows: list[Ints]
    numbers: Floats
    labels: list[Any]


def find_imputations(
    frame: pd.DataFrame, subset_rows: Ints, mentioned_columns: Sequence[str]
) -> Imputations | None:
    """Return the imputations that a frame holds, or None if the subset does not span several.

    The original data are left out, but for the complete rows that Stata's mlong style does not
    repeat. Every imputation has its cases in the same order.

    Parameters
    ----------
    frame : DataFrame
        The user's data.
    subset_rows : ndarray of int
        The positions of the rows that the user asked for.
    mentioned_columns : sequence of str
        The columns that the call names. Beside the export's own columns, only these are read.
    """
    index_levels = [name for name in frame.index.names if isinstance(name, str)]
    for name in [*_columns_matching(frame, _MARKER, _DOUBTFUL_MARKER), *index_levels]:
        if not (_is_certain(name) or _DOUBTFUL_MARKER.fullmatch(_normalized_name(name))):
            continue
        imputation_rows = _split_by_marker(frame, name, subset_rows, mentioned_columns)
        if imputation_rows is not None:
            return Imputations(name, imputation_rows)
    return None


def _split_by_marker(
    frame: pd.DataFrame, marker: str, subset_rows: Ints, mentioned_columns: Sequence[str]
) -> list[Ints] | None:
    """Return the rows of each imputation, or None if this marker does not number several."""
    blocks = _read_blocks(frame, marker)
    chosen_codes = np.unique(blocks.codes[subset_rows]).tolist()
    if _is_stata(marker) and 0 in blocks.numbers[:1] and 0 not in chosen_codes:
        _refuse_mlong_without_original(marker, blocks.rows)
    if len(chosen_codes) < 2:
        return None

    is_doubtful = not _is_certain(marker)
    if is_doubtful and (blocks.codes < 0).any():
        return None
    variables = set(mentioned_columns) - {marker, *bookkeeping_columns(frame)}
    data = frame.loc[:, frame.columns.isin(variables)]
    if is_doubtful and not _blocks_repeat_cases(marker, data, blocks.rows):
        return None

    has_original = _starts_with_original(marker, data, blocks)
    first_imputation = 1 if has_original else 0
    imputations = [blocks.rows[code] for code in chosen_codes if code >= first_imputation]
    if not imputations:
        return None
    if has_original and not _has_same_cases(frame, data, blocks.rows[0], imputations[0]):
        raise _different_rows_error(marker, blocks.rows)

    # A user may have dropped some original rows, so they are the reference only in mlong.
    is_mlong = _is_stata(marker) and len(imputations[0]) < len(blocks.rows[0])
    reference_rows = blocks.rows[0] if is_mlong else imputations[0]
    aligned = _align_cases(frame, marker, imputations, reference_rows)
    if aligned is None:
        raise _different_rows_error(marker, blocks.rows)
    return aligned


def _read_blocks(frame: pd.DataFrame, marker: str) -> _Blocks:
    codes, labels = pd.factorize(per_row(marker, frame, marker), sort=True)
    numbers = _block_numbers(labels.tolist(), _is_certain(marker))

    order = np.argsort(numbers, kind="stable")
    # The appended entry keeps the code of a gap at -1.
    ranks = np.append(np.argsort(order), -1)
    codes = ranks[codes]
    rows = members(codes + 1)[1:]
    return _Blocks(codes=codes, rows=rows, numbers=numbers[order], labels=labels[order].tolist())


def _block_numbers(labels: Sequence[Any], is_certain: bool) -> Floats:
    """Return the number for which each of a marker's values stands, or NaN.

    SPSS gives the original data a label in the user's language, and the imputations none. So if a
    certain marker has just one value that is not a number, that value stands for 0.
    """
    numbers = np.array(pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce"), float)
    text_positions = np.flatnonzero(np.isnan(numbers))
    is_only_text = is_certain and len(text_positions) == 1
    for position in text_positions.tolist():
        if is_only_text or str(labels[position]).lower().startswith(("0", "original")):
            numbers[position] = 0
    return numbers


def _refuse_mlong_without_original(marker: str, blocks: Sequence[Ints]) -> None:
    """Raise if the original data, which the subset leaves out, have rows that the others lack."""
    if len(blocks[-1]) < len(blocks[0]):
        raise MamissError(
            f"The data are in Stata's mlong style, whose complete rows stand only under {marker} "
            f"== 0, and subset leaves those out. Remove the condition on {marker!r}: the "
            "imputations are found and pooled without it."
        )


def _blocks_repeat_cases(marker: str, data: pd.DataFrame, blocks: Sequence[Ints]) -> bool:
    """Return whether the blocks of a doubtful marker are versions of the same cases."""
    if not _have_one_length(blocks) or len(blocks[0]) < similarity.SHORTEST_BLOCK or data.empty:
        return False

    # The last two blocks are compared, since the first may be the original data.
    next_to_last = data.iloc[blocks[-2]]
    last = data.iloc[blocks[-1]]
    if similarity.look_like_imputations(next_to_last, last, _AGREEMENT_WITH_MARKER):
        return True
    if similarity.has_varied_numbers(next_to_last):
        if _are_identical(data, blocks[-2:]):
            return True
        # Nearly all of a variable may have been imputed, or each block may have its own order.
        is_doubtful = similarity.share_most_numbers(next_to_last, last)
    else:
        # Variables with few values agree also in a sorted file, so they cannot bear the marker out.
        is_doubtful = similarity.agree_beyond_chance(next_to_last, last)

    if is_doubtful:
        raise MamissError(
            f"Column {marker!r} may number imputations, since many values repeat from one of its "
            "blocks to the next, but too few to be sure. If it does, rename it to '.imp'. If it is "
            "an ordinary variable, give it any other name."
        )
    return False


def _starts_with_original(marker: str, data: pd.DataFrame, blocks: _Blocks) -> bool:
    """Return whether the first block is the original data, and not an imputation."""
    if blocks.numbers[0] != 0:
        return False
    # Stata and SPSS always keep the original data as 0.
    if _is_certain(marker) and _normalized_name(marker) != ".imp":
        return True
    # People also count their imputations from 0, so other markers need a further sign.
    return (
        isinstance(blocks.labels[0], str)
        or not _have_one_length(blocks.rows)
        or _has_more_gaps(data, blocks.rows[0], blocks.rows[1])
        or _are_identical(data, blocks.rows)
    )


def _have_one_length(blocks: Sequence[Ints]) -> bool:
    return len({len(block) for block in blocks}) == 1


def _has_more_gaps(frame: pd.DataFrame, rows: Ints, other_rows: Ints) -> bool:
    n_gaps = frame.iloc[rows].isna().sum().sum()
    n_other_gaps = frame.iloc[other_rows].isna().sum().sum()
    return bool(n_gaps > n_other_gaps)


def _are_identical(data: pd.DataFrame, blocks: Sequence[Ints]) -> bool:
    """Return whether blocks of one length hold the same values, as if none had been imputed."""
    first, *others = blocks
    return all(similarity.equal_cells(data.iloc[first], data.iloc[rows]).all() for rows in others)


def _has_same_cases(
    frame: pd.DataFrame, data: pd.DataFrame, original_rows: Ints, imputed_rows: Ints
) -> bool:
    """Return whether an imputation is of the same cases as the original data.

    The row labels of `frame` decide, if it has any. Otherwise the model's variables in `data` do.
    """
    label_column = _row_label_column(frame)
    if label_column is not None:
        original_labels = set(frame[label_column].iloc[original_rows])
        imputed_labels = set(frame[label_column].iloc[imputed_rows])
        return original_labels <= imputed_labels or imputed_labels <= original_labels

    if len(original_rows) != len(imputed_rows):
        return False
    if data.empty:
        return True
    return similarity.keeps_observed_cells(data, original_rows, imputed_rows)


def _align_cases(
    frame: pd.DataFrame, marker: str, imputations: list[Ints], reference_rows: Ints
) -> list[Ints] | None:
    """Return each imputation's rows in the order of the cases in `reference_rows`.

    In Stata's stacks, a case that an imputation does not repeat keeps its reference row. The
    result is None if the cases cannot be matched.
    """
    label_column = _row_label_column(frame)
    if label_column is None:
        return imputations if _have_one_length(imputations) else None

    labels = frame[label_column].to_numpy()
    reference_labels = pd.Index(labels[reference_rows])
    if not reference_labels.is_unique:
        return None

    aligned = []
    for rows in imputations:
        if len(rows) != len(reference_rows) and not _is_stata(marker):
            return None
        positions = reference_labels.get_indexer(labels[rows])
        has_unknown_case = positions.min() < 0
        if has_unknown_case or len(set(positions)) < len(positions):
            return None
        aligned_rows = reference_rows.copy()
        aligned_rows[positions] = rows
        aligned.append(aligned_rows)
    return aligned


def _different_rows_error(marker: str, blocks: Sequence[Ints]) -> MamissError:
    with_labels = "with _mi_id, " if _is_stata(marker) else ""
    return MamissError(
        f"Column {marker!r} numbers imputations, but they do not hold the same rows (their sizes "
        f"are {listing(map(len, blocks))}). Pass the whole file, {with_labels}and choose rows with "
        f"subset=; or rename {marker!r} if it is an ordinary variable."
    )


# Exports that cannot be split, or that have lost rows


def stack_warnings(frame: pd.DataFrame, grouped: bool) -> Iterator[str]:
    """Yield warnings of a frame that seems to hold imputations, but cannot be split for certain.

    `grouped` says whether the user gave ``groups``.
    """
    if _columns_matching(frame, _INCOMPLETE_FLAG) and _columns_matching(frame, _WIDE_IMPUTATION):
        yield (
            "The data hold imputations in Stata's wide style (_1_x, _2_x, ...), which are not "
            "used. To use them, run 'mi convert flong' before you save the file."
        )
    # With groups, the errors allow for rows that repeat, and such data are usually a panel.
    if grouped:
        return

    block_length = similarity.repeating_block_length(frame)
    if block_length is not None:
        yield _unmarked_stack_warning(frame, block_length)
        return

    label_column = _row_label_column(frame)
    if label_column is None or _columns_matching(frame, _MARKER):
        return
    if per_row(label_column, frame, label_column).duplicated().mean() > _REPEATED_LABELS:
        yield (
            f"{label_column!r} labels the rows of imputed data, and its values repeat. As one "
            "sample, imputations give standard errors that are far too small. Keep the column "
            "that numbers them, such as '.imp' or '_mi_m'."
        )


def _unmarked_stack_warning(frame: pd.DataFrame, length: int) -> str:
    """Return the warning for rows that repeat in blocks, with the code that splits them."""
    has_original = _has_more_gaps(frame, np.arange(length), np.arange(length, 2 * length))
    start = length if has_original else 0
    n_imputations = (len(frame) - start) // length
    return (
        f"The data look like {n_imputations} imputations of {length:,} rows, one "
        "below the other. As one sample they give standard errors that are far too small. If "
        "they are waves of a panel, give groups=. Otherwise pass them as a list: "
        f"[data.iloc[i : i + {length}] for i in range({start}, len(data), {length})]."
    )


def lost_rows_warnings(frames: Sequence[pd.DataFrame]) -> Iterator[str]:
    """Yield a warning if completed frames seem to be mlong data without their original block."""
    markers = _columns_matching(frames[0], _MARKER)
    label_column = _row_label_column(frames[0])
    if len(frames) < 2 or label_column is None or not markers or not _is_stata(markers[0]):
        return

    labels = pd.to_numeric(frames[0][label_column], errors="coerce")
    skips_labels = labels.max() > _LABELS_PER_ROW * len(labels)

    first, *others = (
        frame.drop(columns=bookkeeping_columns(frame)) for frame in frames[:_IMPUTATIONS_COMPARED]
    )
    differs = [~similarity.equal_cells(first, other).all(axis=1) for other in others]
    is_imputed = np.any(differs, axis=0)

    if skips_labels and is_imputed.mean() > _MOSTLY_IMPUTED:
        yield (
            f"Nearly every row holds imputed values, and {label_column!r} skips some row numbers. "
            f"If these are Stata's mlong data without {markers[0]} == 0, the complete rows are "
            "lost. Pass the whole file."
        )


def check_same_rows(versions: Sequence[Floats], names: Sequence[str]) -> None:
    """Refuse completed data sets that hold different cases, or hold them in different orders.

    Parameters
    ----------
    versions : sequence of ndarray of shape (n_rows, n_variables)
        The values of each data set.
    names : sequence of str
        The names of the variables.
    """
    first = versions[0]
    n_rows = len(first)
    chance_agreement = np.array([_chance_of_a_tie(column) for column in first.T])
    is_varying = chance_agreement < 1

    for number, other in enumerate(versions[1:], start=2):
        agreement = (first == other).mean(axis=0)

        # Two imputations are most unlikely to hold the very same values in other rows.
        has_same_values = np.all(np.sort(first, axis=0) == np.sort(other, axis=0), axis=0)
        many_rows_differ = (1 - agreement) * n_rows >= _FEWEST_MOVED_ROWS
        is_reordered = has_same_values & many_rows_differ & (chance_agreement < _RARE_TIES)

        # Cohen's kappa is (agreement - chance) / (1 - chance).
        is_near_chance = agreement - chance_agreement < _LEAST_KAPPA * (1 - chance_agreement)
        are_unrelated = n_rows >= _FEWEST_UNRELATED_ROWS and is_near_chance[is_varying].all()

        if is_reordered.any() or are_unrelated:
            disagrees: Mask = is_reordered | are_unrelated
            raise MamissError(
                f"Completed frame {number} has its rows in another order than frame 1, or other "
                f"rows: they disagree on {listing(np.array(names)[disagrees], 3)}. Sort "
                "every frame by the same identifier."
            )


def _chance_of_a_tie(column: Floats) -> float:
    """Return the probability that two rows, drawn with replacement, hold the same value."""
    shares = np.unique(column, return_counts=True)[1] / len(column)
    return float(shares @ shares)
