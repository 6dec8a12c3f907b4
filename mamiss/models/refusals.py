"""Reasons for refusing an option that several kinds of model share."""

from __future__ import annotations

from ..spec.capabilities import Option

NO_ARM = {Option.ARM: "it scores held-out rows one by one, under a known spread. Use method='cv'"}
# For a likelihood that does not add up over independent rows.
NOT_BY_ROW = {
    **NO_ARM,
    **dict.fromkeys(
        (Option.MALLOWS, Option.JACKKNIFE, Option.HRCP),
        "it is built on least squares. Use 'kl', 'cv' or 'aic'",
    ),
    Option.ZERO: "zero filling is defined only for GLMs. Use missing='available' or 'impute'",
    Option.HAC: "its rows are no time series. Use groups=",
    Option.CANDIDATE: "it is not refitted in statsmodels. See candidate_params, or fit its formula "
    "alone, as the only one in a list",
}
