"""What the pipeline asks of a kind of model, such as a GLM or a Cox model.

The kinds themselves are in `models`. This folder has only the interfaces and their defaults:

- `model.py` has `ModelSpec`, the base class of every kind;
- `capabilities.py` has the flags and the refusals that a kind declares;
- `response.py` describes its response, and `scale.py` its predictions;
- `protocols.py` has the methods that only some kinds offer;
- `cost.py` estimates how long its fits take.
"""
