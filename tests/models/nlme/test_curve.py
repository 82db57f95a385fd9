import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from simstudy.models.nlme.curve import Curve

X, A, B = np.array([0.0, 0.5, 3.0]), 0.7, 1.3
FACTORS = {
    "a": A,
    "x^b": X**B,
    "exp(-a * x)": np.exp(-A * X),
    "exp(b)": np.exp(B),
    "(1 + x)": 1 + X,
    "2 / b": 2 / B,
}


@given(st.lists(st.sampled_from(list(FACTORS)), min_size=2, max_size=6))
def test_rearranging_a_product_keeps_its_value(factors):
    curve = Curve.from_formula(f"y ~ a * x + b + {' * '.join(factors)}", ["a", "b"])
    expected = A * X + B + np.prod(np.broadcast_arrays(*map(FACTORS.get, factors)), axis=0)
    np.testing.assert_allclose(curve.at([A, B], {"x": X}), expected, rtol=1e-12)
