"""Warnings of missing values (*gaps*) that the fit's strategy for them cannot mend.

The checks themselves are in `design/gaps/`, and `fit_warnings.py` collects the results.
"""

from __future__ import annotations

from collections.abc import Iterator

from ...design.gaps.dropout import has_outcome_related_dropout
from ...design.gaps.false_gaps import blank_visit_messages, false_gaps
from ...planning.resolve import Setup


def gap_warnings(setup: Setup) -> Iterator[str]:
    """Yield warnings of doubtful gaps in the response, of blanks that are no gaps, and of dropout.

    The default strategy refuses or corrects most of these cases.
    """
    dataset = setup.dataset
    yield from dataset.response.gap_warnings(dataset.table, dataset.n_covariates)
    yield from false_gaps(setup.call.dataset)

    if setup.plan.strategy.imputes:
        yield from blank_visit_messages(dataset)
    elif has_outcome_related_dropout(dataset.design, dataset.model):
        yield (
            "The groups that lack some responses are unusual in those that they have, as when "
            "people drop out after a bad result. This fit does not correct for that, and can be "
            "far off. Compare it with a fit under missing='impute'."
        )
