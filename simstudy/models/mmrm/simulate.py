"""Responses of a model for repeated measures, in NumPy, for a block of data sets."""

from typing import Any

import numpy as np
from jaxtyping import Float

from simstudy.families.effects import DISTRIBUTIONS
from simstudy.models.mmrm.likelihood import Subjects


def by_subject(subjects: Subjects, of_patterns: Any) -> Any:
    """Each subject's entry of an array of data sets by patterns."""
    pattern = np.minimum(subjects.pattern, of_patterns.shape[1] - 1)
    return of_patterns[np.arange(len(pattern))[:, None], pattern]


def is_observed(subjects: Subjects) -> Any:
    """As data sets by subjects by visits."""
    real = subjects.pattern < subjects.patterns.group.shape[1]
    return by_subject(subjects, subjects.patterns.observed) & real[..., None]


def simulate(
    keys: np.ndarray,
    design: Subjects,
    coef: Float[np.ndarray, "*sets p"],
    covariance: Float[np.ndarray, "sets patterns visits visits"],
    errors: str = "normal",
) -> Float[np.ndarray, "sets subjects visits"]:
    """A data set for each key, with a response at every visit, observed or not.

    The design and the covariance may be a block of one.
    """
    sets, (subjects, visits) = len(keys), design.rows.shape[1:3]
    values, vectors = np.linalg.eigh(np.nan_to_num(covariance))
    root = (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.mT
    standard = DISTRIBUTIONS[errors].standard(keys, subjects * visits).reshape(sets, -1, visits)
    noise = (by_subject(design, root) * standard[:, :, None]).sum(-1)
    return (design.rows[..., :-1] @ coef[..., None, :, None])[..., 0] + noise


def with_responses(subjects: Subjects, y: Float[np.ndarray, "sets subjects visits"]) -> Subjects:
    """Only those at observed visits are kept."""
    kept = np.where(is_observed(subjects), y, 0.0)[..., None]
    rows: Any = np.concatenate([subjects.rows[..., :-1], kept], axis=-1)
    return subjects._replace(rows=rows)
