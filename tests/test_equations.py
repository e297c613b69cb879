"""The language of equations: what it means, what it refuses, and that it runs nothing."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stochklaus as sk

GRID = sk.Grid(19, 3.0)
U, V = 1.5 + np.sin(GRID.x), 0.8 + 0.5 * np.cos(3 * GRID.x)
START = sk.make_state(GRID, u=U, v=V, w=0)
LEAVES = {"u": U, "v": V, "x": GRID.x, "t": 0.75, "a": 1.25, "b": V[::-1], "2": 2.0, "0.5": 0.5}
FORMS = {
    "({} + {})": np.add,
    "({} - {})": np.subtract,
    "({} * {})": np.multiply,
    "({} / (2 + {}^2))": lambda a, b: a / (2 + b**2),
    "min({}, {})": np.minimum,
    "max({}, {})": np.maximum,
    "(1 + abs({}))**tanh({})": lambda a, b: (1 + abs(a)) ** np.tanh(b),
    "(-{})": np.negative,
    "({})**3": lambda a: a**3,
    "(1 + ({})^2)^-1.5": lambda a: (1 + a**2) ** -1.5,
    "exp(sin({}))": lambda a: np.exp(np.sin(a)),
    "log(2 + cos({}))": lambda a: np.log(2 + np.cos(a)),
    "sqrt(1 + abs({}))": lambda a: np.sqrt(1 + abs(a)),
    "mean({})": np.mean,
}


def grown(parts):
    def apply(form, first, second):
        used = (first, second)[: form.count("{}")]
        texts = [f"({text})" for text, _ in used]
        return form.format(*texts), FORMS[form](*(value for _, value in used))

    return st.builds(apply, st.sampled_from(list(FORMS)), parts, parts)


EXPRESSIONS = st.recursive(
    st.sampled_from(list(LEAVES)).map(lambda n: (n, LEAVES[n])), grown, max_leaves=8
)


def rate(text, uptake="explicit"):
    """Return the value of an expression, from one step of the core."""
    model = sk.Model(f"du/dt = 0\ndv/dt = 0\ndw/dt = {text}", {"a": 1.25, "b": V[::-1]})
    run = sk.simulate(model, START, 1.75, t_start=0.75, scheme=sk.Scheme(1.0, uptake=uptake))
    return run.w[-1].values


@pytest.mark.filterwarnings("ignore::stochklaus.AccuracyWarning")
@settings(max_examples=150)
@given(EXPRESSIONS, st.sampled_from(["explicit", "implicit"]))
def test_the_core_computes_what_numpy_does(expression, uptake):
    text, expected = expression
    np.testing.assert_allclose(rate(text, uptake), expected + 0 * U, rtol=1e-9, atol=1e-9)


@settings(max_examples=100)
@given(EXPRESSIONS)
def test_derivatives_match_differences(expression):
    system = sk.Model(f"du/dt = {expression[0]}\ndv/dt = 0", {"a": 1, "b": 1}).system
    state, change = np.array([U, V]), np.array([V, -U]) * np.cos(GRID.x + 0.1)
    jacobian = system.jacobian(LEAVES, state)
    found = (jacobian.local[0] * change).sum(0)
    found += sum(column[0] * (row * change).sum(0).mean() for column, row in jacobian.means)
    more, less = (system.rates(LEAVES, state + side * change)[0] for side in (1e-7, -1e-7))
    np.testing.assert_allclose(
        found, (more - less) / 2e-7, atol=1e-6 * (1 + abs(more).max()), rtol=1e-5
    )


@settings(max_examples=400)
@given(
    st.lists(
        st.sampled_from([*"uva()+-*/^,=;.' 1\n[", "du/dt=", "laplace(", "noise", "1e999", "é"])
    )
)
def test_any_text_is_a_model_or_a_value_error(pieces):
    try:
        model = sk.Model("dv/dt = " + "".join(pieces), {"a": 2})
    except ValueError:
        return
    assert pickle.loads(pickle.dumps(model)) == model


@pytest.mark.filterwarnings("ignore::stochklaus.AccuracyWarning")
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2^3^2 / 4 * 2", 257),
        ("-2**2 - 1 - 1", -6),
        ("2 *  # a comment\n 3\n + (1\n + 1)", 8),
        ("lambda + q; q = 2 * lambda\nlambda = max(1, 3, 2) * pi", 9 * math.pi),
    ],
)
def test_precedence_and_layout(text, expected):
    assert rate(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("laplace(u**2)", r"at 'laplace\(u\*\*2\)': there is only constant diffusion"),
        ("u * laplace(u)", r"at 'u \* laplace\(u\)': the transport of u depends on u"),
        ("x * d_dx(u)", "depends on x"),
        ("rain * laplace(u)", "depends on rain"),
        ("laplace(v)", r"at 'laplace\(v\)'"),
        ("d_dx(u)**2", r"at 'd_dx\(u\)\*\*2': noise and derivatives can only be added"),
        ("exp(noise)", r"at 'exp\(noise\)'"),
        ("-laplace(u)", "0 or more"),
        (
            "rian - u",
            r"line 2 .* rian is no field.* did you mean rain\?\n    du/dt = rian - u\n {12}\^{4}$",
        ),
        ("sqr(u)", "did you mean sqrt"),
        ("(u + (v)", "not closed"),
        ("u + v)", "closes none"),
        ("2 u", "operator such as"),
        ("u +", "a term is missing"),
        ("p\np = q\nq = p", "defined by itself"),
        ("u\nrain = 2", "is a parameter too"),
        ("__import__('os').system('touch sprung')", "no meaning here"),
        ("u.real", "no meaning here"),
        ("(" * 500 + "u" + ")" * 500, "nested 60 deep"),
        ("-" * 5000 + "u", "nested 60 deep"),
        ("u + " * 6000 + "u", "20,000 characters"),
        ("u + " * 3000 + "u", "2000 distinct terms"),
    ],
    ids=range(22),
)
def test_errors_point_at_the_term(text, message):
    with pytest.raises(ValueError, match=message):
        sk.Model(f"dv/dt = 0\ndu/dt = {text}", {"rain": sk.Rainfall([0, 1], [1, 2])})


@pytest.mark.filterwarnings("ignore::stochklaus.AccuracyWarning")
def test_towers_and_doubling_definitions_take_no_time():
    with pytest.raises(ValueError, match="not finite"):
        rate("9**9**9**9 * u")
    chain = "\n".join(f"p{i + 1} = (p{i} + p{i}) / 2" for i in range(25))
    np.testing.assert_allclose(rate(f"p25\np0 = u\n{chain}"), U)


def test_equations_in_a_result_are_parsed_and_never_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = sk.simulate(sk.Model("du/dt = -u"), START, 1)
    run.assign_attrs(equations="du/dt = open('sprung', 'w')").to_netcdf("run.nc")
    with pytest.raises(ValueError, match="no meaning here"):
        sk.classify(sk.load("run.nc"))
    assert not (tmp_path / "sprung").exists()
