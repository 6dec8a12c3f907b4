"""Whole analyses drawn at random: the model, its size, its covariates and its gaps."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, ndtr

# The distribution of the response, the end of the formula, and the model's options.
MODELS: dict[str, tuple[str, str, dict[str, str]]] = {
    "linear": ("normal", "", {}),
    "logit": ("binary", "", {"family": "binomial"}),
    "Poisson": ("poisson", "", {"family": "poisson"}),
    "gamma": ("gamma", "", {"family": "gamma"}),
    "negative binomial": ("negative binomial", "", {"family": "negativebinomial"}),
    "quasi-Poisson": ("clumped", "", {"family": "quasipoisson"}),
    "quasi-binomial": ("beta-binomial", "", {"family": "quasibinomial"}),
    "Cox": ("survival", "", {}),
    "survey": ("normal", "", {"sample_weights": "w"}),
    "clustered linear": ("normal", "", {"groups": "g"}),
    "clustered logit": ("binary", "", {"groups": "g", "family": "binomial"}),
    "absorbed linear": ("normal", " | g", {"groups": "g"}),
    "absorbed Poisson": ("poisson", " | g", {"groups": "g", "family": "poisson"}),
    "mixed linear": ("normal", " + (1 | g)", {}),
    "mixed logit": ("binary", " + (1 | g)", {"family": "binomial"}),
    "mixed Poisson": ("poisson", " + (1 | g)", {"family": "poisson"}),
}
# Drawn in a study of their own. The groups g lie within the sites s, and cross the raters r.
MIXED: dict[str, tuple[str, str, dict[str, str]]] = {
    f"{name} {model}": (kind, f" + {part}", options)
    for name, part in {
        "slope,": "(1 + {first} | g)",
        "nested,": "(1 | s/g)",
        "crossed,": "(1 | g) + (1 | r)",
    }.items()
    for model, (kind, _, options) in list(MODELS.items())[:3]
}
# So are these. A stratum h holds two or three groups, or else many rows.
_DESIGN = {"strata": "h", "sample_weights": "w"}
FURTHER: dict[str, tuple[str, str, dict[str, str]]] = {
    "ordinal": ("ordinal", "", {"family": "ordinal"}),
    "ordinal probit": ("ordinal probit", "", {"family": "ordinalprobit"}),
    "multinomial": ("multinomial", "", {"family": "multinomial"}),
    "Cox, delayed entry": ("entry", "", {}),
    "two-stage": ("normal", " + [d ~ z1 + z2]", {}),
    "two-stage, absorbed": ("normal", " | g | d ~ z1 + z2", {"groups": "g"}),
    "stratified rows": ("normal", "", _DESIGN),
    "stratified linear": ("normal", "", _DESIGN | {"groups": "g"}),
    "stratified logit": ("binary", "", _DESIGN | {"groups": "g", "family": "binomial"}),
}
LEFT = {"survival": "Surv(y, event)", "beta-binomial": "cbind(y, 10 - y)"}
LEFT |= {"entry": "Surv(start, y, event)"}
# The fewest rows for each column, where a row says less than a number does.
LEAST = dict.fromkeys(("binary", "survival", "entry", "ordinal", "ordinal probit"), 6)
LEAST |= {"multinomial": 12}
# The standard deviation of the logarithm of a positive covariate.
SPREADS = {"narrow": 0.2, "tenfold": 1.0, "many orders": 3.0}
KINDS = {"plain": 0.3, "log": 0.25, "root": 0.05, "skewed": 0.1, "binary": 0.12}
KINDS |= {"count": 0.1, "levels": 0.08}
MOST_OPTIONAL, MOST_WITH_FOLDS = 6, 4
# How steeply the log odds of a gap rise from the lowest value of its cause to the highest.
USUAL_SLOPE, STEEP_SLOPE = 2.5, 7.0


@dataclass(frozen=True)
class Condition:
    """What is fixed in a draw. Under a `wrong` model, the formula lacks a product of two terms."""

    rows: int | None = None
    wrong: bool = False
    steep: bool = False


CONDITIONS = {
    "usual": Condition(),
    "80 rows": Condition(rows=80),
    "gaps steep in the response": Condition(steep=True),
    "20,000 rows, model wrong": Condition(rows=20_000, wrong=True),
}


@dataclass
class Analysis:
    """`slopes` are the true ones; `incomplete` names those whose term has gaps.

    If the model is wrong, the rows are drawn from a `population`, and the slopes that a fit aims
    at are those of the same formula there.
    """

    formula: str
    data: pd.DataFrame
    full: pd.DataFrame
    options: dict[str, Any]
    slopes: pd.Series
    incomplete: list[Any]
    factors: dict[str, str]
    population: pd.DataFrame | None = None


@dataclass
class Covariates:
    """The variables as a user holds them, and for each term its variables and true columns."""

    data: dict[str, Any] = field(default_factory=dict)
    terms: dict[str, tuple[list[str], dict[str, np.ndarray]]] = field(default_factory=dict)

    @property
    def columns(self) -> pd.DataFrame:
        return pd.DataFrame({k: v for _, own in self.terms.values() for k, v in own.items()})

    def add(self, name: str, values: Any, term: str, column: np.ndarray) -> None:
        self.data[name], self.terms[term] = values, ([name], {term: column})


def draw_covariates(
    rng: np.random.Generator, latent: np.ndarray, spread: float, curved: bool
) -> Covariates:
    found, width = Covariates(), latent.shape[1]
    for j, z in enumerate(latent.T):
        room = width - curved - found.columns.shape[1]
        if room <= 0:
            break
        name, unit = f"x{j}", 10 ** rng.uniform(-2, 3)
        kind = rng.choice(list(KINDS), p=list(KINDS.values())) if j > 1 else None
        kind = kind or rng.choice(["plain", "log"])  # these two may be squared or multiplied
        if kind == "log":
            x = unit * np.exp(spread * z)
            found.add(name, x, f"np.log({name})", np.log(x))
        elif kind == "root":
            x = unit * stats.gamma.ppf(ndtr(z), 2) ** 2
            found.add(name, x, f"np.sqrt({name})", np.sqrt(x))
        elif kind == "levels" and room > 1:
            x = np.array(["a", "b", "c"], dtype=object)[np.digitize(z, [-0.4, 0.6])]
            found.data[name] = x
            found.terms[name] = [name], {f"{name}[T.{k}]": 1.0 * (x == k) for k in "bc"}
        else:
            x = {
                "skewed": unit * np.exp(min(spread, 0.7) * z),
                "binary": 1.0 * (z > rng.uniform(0, 0.8)),
                "count": stats.poisson.ppf(ndtr(z), rng.uniform(1, 6)),
            }.get(kind, unit * (z + rng.uniform(-3, 6)))
            found.add(name, x, name, x)
    if curved:
        (a, one), (b, other) = list(found.columns.items())[:2]
        if rng.random() < 0.5:
            found.terms[f"I({a} ** 2)"] = ["x0"], {f"I({a} ** 2)": one.to_numpy() ** 2}
        else:
            found.terms[f"{a}:{b}"] = ["x0", "x1"], {f"{a}:{b}": (one * other).to_numpy()}
    return found


def draw_slopes(rng: np.random.Generator, X: pd.DataFrame, size: float) -> pd.Series:
    """A third are zero. The linear predictor has the standard deviation `size`."""
    slopes = rng.normal(size=X.shape[1]) * (rng.random(X.shape[1]) < 2 / 3)
    slopes[0] = slopes[0] or 1.0
    slopes = slopes / X.std().replace(0, 1)
    return slopes * size / (X @ slopes).std()


def draw_response(
    rng: np.random.Generator, model: str, eta: np.ndarray, effect: np.ndarray
) -> dict[str, np.ndarray]:
    """`effect` is the group's standard normal, or zero."""
    kind, n = (MODELS | MIXED | FURTHER)[model][0], len(eta)
    if model in ("clustered logit", "stratified logit"):  # a copula keeps the marginal slopes exact
        return {"y": 1.0 * (ndtr(0.6 * effect + 0.8 * rng.normal(size=n)) < expit(eta))}
    eta = eta + 0.7 * effect
    mean = np.exp(eta + 0.7)
    if kind == "entry":  # hazards are constant, so the time after entry starts afresh
        start, time, end = rng.uniform(0, 1, n), rng.exponential(np.exp(-eta)), rng.uniform(0, 4, n)
        return {"start": start, "y": start + np.minimum(time, end), "event": 1.0 * (time <= end)}
    if kind.startswith("ordinal"):
        latent = eta + (rng.normal if "probit" in kind else rng.logistic)(size=n)
        return {"y": 1.0 * np.digitize(latent, np.linspace(-1.2, 1.2, rng.integers(2, 7)))}
    if kind == "multinomial":
        return {"y": 1.0 * np.argmax(np.outer(eta, [0, -0.5, 1]) + rng.gumbel(size=(n, 3)), axis=1)}
    if kind == "survival":
        time, end = rng.exponential(np.exp(-eta)) ** rng.uniform(0.6, 1.4), rng.uniform(0, 4, n)
        return {"y": np.minimum(time, end), "event": 1.0 * (time <= end)}
    skewed = (rng.chisquare(4, n) - 4) / np.sqrt(8)
    y = {
        "normal": lambda: eta + (skewed if rng.random() < 0.3 else rng.normal(size=n)),
        "binary": lambda: rng.random(n) < expit(eta - 0.3),
        "poisson": lambda: rng.poisson(mean),
        "gamma": lambda: rng.gamma(3, mean / 3),
        "negative binomial": lambda: rng.poisson(rng.gamma(2, mean / 2)),
        "clumped": lambda: rng.poisson(rng.gamma(mean / 2, 2)),
        "beta-binomial": lambda: rng.binomial(10, rng.beta(6 * expit(eta), 6 * expit(-eta))),
    }[kind]()
    return {"y": 1.0 * y}


def hidden(
    rng: np.random.Generator, score: Any, share: float, slope: float = USUAL_SLOPE
) -> np.ndarray:
    """About this share of the rows, more often where the score is high."""
    ranks = stats.rankdata(score) / (len(score) + 1)
    return rng.random(len(score)) < expit(slope * (ranks - 0.5) + np.log(share / (1 - share)))


def dropped_out(rng: np.random.Generator, y: np.ndarray, visits: int) -> np.ndarray:
    """A person's later visits, more often after a high response."""
    leaves = hidden(rng, y, 0.6 / visits).reshape(-1, visits)
    return (np.cumsum(leaves, axis=1) - leaves > 0).ravel()


def band(value: float, limits: list[int]) -> str:
    place = int(np.digitize(value, limits[1:-1]))
    return f"{limits[place]:,} to {limits[place + 1] - (place < len(limits) - 2):,}"


def further_effects(
    rng: np.random.Generator, model: str, g: np.ndarray, first: pd.Series
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """What a slope on the `first` column, or a second grouping, adds; and that grouping."""
    effects = rng.normal(size=len(g))
    if model.startswith("slope"):
        return 0.4 * effects[g] * ((first - first.mean()) / first.std()).to_numpy(), {}
    if model.startswith("nested"):
        sites = g % max((g.max() + 1) // int(rng.integers(2, 7)), 3)
        return 0.7 * effects[sites], {"s": sites}
    raters = rng.integers(rng.integers(6, 30), size=len(g))
    return 0.7 * effects[raters], {"r": raters}


def omitted_product(X: pd.DataFrame) -> np.ndarray:
    """A bounded product of the first and the last column, which no formula has."""
    first, last = (
        np.tanh((X[name] - X[name].mean()) / X[name].std()) for name in X.columns[[0, -1]]
    )
    return 0.5 * (first * last).to_numpy()


def resampled(rng: np.random.Generator, population: pd.DataFrame, visits: int) -> pd.DataFrame:
    """As many groups, drawn with replacement. Labels stay in place, so each copy is a new group."""
    groups = rng.integers(len(population) // visits, size=len(population) // visits)
    rows = (groups[:, None] * visits + np.arange(visits)).ravel()
    labels = {name: population[name] for name in ("g", "h") if name in population}
    return population.iloc[rows].reset_index(drop=True).assign(**labels)


def draw_analysis(
    rng: np.random.Generator,
    models: dict[str, Any] = MODELS,
    condition: Condition = CONDITIONS["usual"],
) -> Analysis:
    model = str(rng.choice(list(models)))
    kind, ending, options = models[model]
    grouped = "g" in ending or "groups" in options
    visits = int(rng.integers(3, 9)) if grouped else 1
    n = visits * int(np.ceil(np.exp(rng.uniform(np.log(50), np.log(2000 - visits))) / visits))
    if condition.rows is not None:
        n = visits * (condition.rows // visits)
    least = LEAST.get(kind, 3)
    widest = 8 if condition.wrong else 25
    width = int(rng.integers(3, min(widest, n // least) + 1))
    g = np.arange(n) // visits

    correlation = str(rng.choice(["weak", "all 0.8", "neighbours 0.9"]))
    apart = np.abs(np.subtract.outer(np.arange(width), np.arange(width)))
    matrix = {"weak": 0.2 ** (apart > 0), "all 0.8": 0.8 ** (apart > 0)}.get(
        correlation, 0.9**apart
    )
    shared = 0.4 * grouped
    latent = np.sqrt(1 - shared) * rng.normal(size=(n, width))
    latent += np.sqrt(shared) * rng.normal(size=(n, width))[g]
    latent = latent @ np.linalg.cholesky(matrix).T
    spread, curved = str(rng.choice(list(SPREADS))), bool(rng.random() < 0.3)
    covariates = draw_covariates(rng, latent, SPREADS[spread], curved)

    X, names = covariates.columns, list(covariates.data)
    slopes = draw_slopes(rng, X, rng.uniform(0.5, 3.0 if kind == "normal" else 1.0))
    effect = rng.normal(size=n)[g] * grouped
    if model.startswith("absorbed"):  # related to a covariate, as effects are when they are needed
        effect = 0.7 * (effect + pd.Series(latent[:, 0]).groupby(g).transform("mean").to_numpy())
    more, labels = further_effects(rng, model, g, X.iloc[:, 0]) if model in MIXED else (0, {})
    eta, effect = (X @ slopes).to_numpy(), effect + more
    if condition.wrong:
        eta = eta + omitted_product(X)
    ending = ending.format(first=X.columns[0])
    if "strata" in options:
        labels = {"h": np.minimum(g // 2, g.max() // 2 - 1) if grouped else g % 5}
    data = pd.DataFrame(covariates.data | draw_response(rng, model, eta - eta.mean(), effect))
    data = data.assign(g=g, w=np.exp(0.4 * latent[:, -1] + 0.5 * rng.normal(size=n)), **labels)

    if model.startswith("two-stage"):
        z1, z2, shared_error = rng.normal(size=(3, n)) + np.outer([0.4, 0, 0], latent[:, 0])
        d = z1 + 0.7 * z2 + 0.3 * latent[:, 1] + shared_error
        data = data.assign(d=d, z1=z1, z2=z2, y=data["y"] + 0.5 * d + shared_error)
        names, slopes = [*names, "d", "z1"], pd.concat([slopes, pd.Series({"d": 0.5})])

    population = None
    if condition.wrong:
        population, data = data, resampled(rng, data, visits)

    causes = ["covariate", "response", "dropout" if grouped else "no response"]
    cause = str(rng.choice(causes))
    if condition.steep:
        cause = "response"
    extent = str(rng.choice(["one", "two or three", "most"]))
    count = {"one": 1, "two or three": rng.integers(2, 4), "most": round(0.7 * len(names))}[extent]
    driver, *others = rng.permutation(len(names))
    if names[driver] == "d":  # gaps that it drives would be like those by the response
        driver, others[0] = others[0], driver
    gappy = [names[j] for j in others[:count]]
    outcome = data["event"] - data["y"].rank() / n if "event" in data else data["y"].to_numpy()
    score = outcome if cause == "response" else data[names[driver]].rank()
    full = data.copy()
    for name in gappy:
        share = rng.uniform(0.1, 0.4) / np.sqrt(max(len(gappy) / 2, 1))
        slope = STEEP_SLOPE if condition.steep else USUAL_SLOPE
        data[name] = data[name].mask(hidden(rng, score, share, slope))
    if cause == "dropout":
        data["y"] = data["y"].mask(dropped_out(rng, outcome, visits))
    elif cause == "no response":
        data["y"] = data["y"].mask(hidden(rng, score, rng.uniform(0.1, 0.3)))

    terms = list(covariates.terms)
    options = dict(options)
    if model != "linear":  # elsewhere, thousands of candidates in 20 data sets would take minutes
        singles = [term for term in terms if len(covariates.terms[term][0]) == 1]
        optional = MOST_WITH_FOLDS if "groups" in options or model in MIXED else MOST_OPTIONAL
        options["always"] = list(map(str, rng.permutation(singles)[optional:])) or None
    factors = {
        "model": model,
        "rows": band(n, [50, 100, 200, 500, 1000, 2000]),
        "columns": band(X.shape[1], [3, 7, 13, 19, 25]),
        "rows a column": band(n / X.shape[1], [3, 6, 10, 20, 50, 667]),
        "spread": spread,
        "correlation": correlation,
        "terms": "with a square or product" if curved else "additive",
        "groups": band(n // visits, [7, 30, 100, 667]) if grouped else "none",
        "gaps": {
            "covariate": "by a covariate",
            "response": "by the response",
            "no response": "in the response too",
        }.get(cause, cause),
        "incomplete variables": extent,
    }
    incomplete: list[Any] = [
        column for reads, own in covariates.terms.values() if {*reads} & {*gappy} for column in own
    ]
    if kind == "multinomial":
        slopes = pd.concat({1: -0.5 * slopes, 2: slopes})
        incomplete = [(level, column) for level in (1, 2) for column in incomplete]
    formula = f"{LEFT.get(kind, 'y')} ~ {' + '.join(terms)}{ending}"
    return Analysis(formula, data, full, options, slopes, incomplete, factors, population)
