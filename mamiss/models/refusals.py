"""Reasons for refusing an option, which several kinds of model share.

A model lists what it rules out in `Capabilities.refuses`. Each text completes an error of the form
"In a Cox model, method='arm' is not valid: <text>.", and so has no final full stop.
"""

from __future__ import annotations

from ..spec.capabilities import Option

# The method "arm" is adaptive regression by mixing.
NO_ARM = {
    Option.ARM: "it scores held-out rows one by one, under a known spread. Use method='cv'",
}

_NEEDS_LEAST_SQUARES = "it is built on least squares. Use 'kl', 'cv' or 'aic'"

# These are for a model that is not a GLM of independent rows, such as a Cox or a mixed model.
REFUSED_BEYOND_GLMS = {
    **NO_ARM,
    Option.MALLOWS: _NEEDS_LEAST_SQUARES,
    Option.JACKKNIFE: _NEEDS_LEAST_SQUARES,
    Option.HRCP: _NEEDS_LEAST_SQUARES,
    Option.ZERO: "zero filling is defined only for GLMs. Use missing='available' or 'impute'",
    Option.HAC: "this model's rows are not a time series. For clustered errors, use groups=",
    Option.CANDIDATE: (
        "this kind of model is not refitted in statsmodels. See candidate_params, or fit the "
        "candidate's formula alone, as the only one in a list"
    ),
}
