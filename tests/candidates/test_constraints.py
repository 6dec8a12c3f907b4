"""The rules of AllSubsets, against a filter over every subset."""

import pytest
from support import fit, simulate, subsets, terms_of

from mamiss import AllSubsets, MamissError

TERMS = ["a", "b", "c", "v", "I(a ** 2)", "b:c"]
FORMULA = "y ~ " + " + ".join(TERMS)


@pytest.mark.parametrize(
    ("options", "allowed"),
    [
        ({"min_terms": 2, "max_terms": 3}, lambda s: 2 <= len(s) <= 3),
        ({"exclude": [("a", "b")]}, lambda s: not {"a", "b"} <= s),
        ({"exclude": [("a", "v", "c")]}, lambda s: len(s & {"a", "v", "c"}) < 2),
        ({"requires": {"I(a**2)": "a"}}, lambda s: "a" in s or "I(a ** 2)" not in s),
        (
            {"requires": {"a": ["v", "c"], "v": "a"}},
            lambda s: {"a", "v", "c"} <= s or not s & {"a", "v"},
        ),
        (
            {"blocks": ["a + v"], "exclude": [("v", "b")], "min_terms": 1},
            lambda s: s and ("a" in s) == ("v" in s) and not {"v", "b"} <= s,
        ),
    ],
)
def test_exactly_the_allowed_subsets_are_candidates(options, allowed):
    res = fit(FORMULA, simulate(), "aic", candidates=AllSubsets(**options))
    marginal = [s for s in map(frozenset, subsets(TERMS)) if "b:c" not in s or {"b", "c"} <= s]
    assert {frozenset(terms_of(label)) for label in res.weights.index} == set(
        filter(allowed, marginal)
    )


def test_the_rules_bind_always_terms_too():
    rule = AllSubsets(exclude=[("a", "b")], requires={"a": "c"})
    assert list(fit("y ~ a + b + c", simulate(), always="a", candidates=rule).weights.index) == [
        "a + c"
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_terms": 7}, "No candidate obeys"),
        ({"min_terms": 3, "max_terms": 2}, "No candidate obeys"),
        ({"exclude": [("a", "v")], "requires": {"v": "a"}}, "No candidate obeys"),
        ({"exclude": [("a", "z")]}, "exclude names 'z'"),
        ({"requires": {"z": "a"}}, "requires names 'z'"),
        ({"exclude": ("a", "b")}, "list of tuples"),
        ({"requires": ["a"]}, "must be a dict"),
    ],
)
def test_bad_rules_are_errors(options, message):
    with pytest.raises(MamissError, match=message):
        fit(FORMULA, simulate(), always="v", candidates=AllSubsets(**options))
