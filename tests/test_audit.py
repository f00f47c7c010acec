import re
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import rosen_der

from cgjax import audit, rules
from cgjax.audit._chains import apply_rule, whole_number_chains
from cgjax.audit._properties import _STARTS, _simplest, descent, linear_cg, non_negative, scale_invariance, wolfe_steps


def refuted(report):
    return {name for name, finding in vars(report).items() if finding.refuted}


@pytest.mark.thorough
def test_it_refutes_theorem_3_2_with_numbers_that_check_by_hand():
    report = audit.run("za", samples=20_000)
    assert refuted(report) == {"weak_wolfe_descent"} and "never a proof" in str(report)
    assert -0.85 < report.strong_wolfe_descent.figure <= -0.9 / 1.1 + 1e-9

    gradients = report.weak_wolfe_descent.counterexample.gradients
    assert gradients.size <= 6 and np.abs(gradients).max() <= 9 and not (gradients % 1).any()
    p, d = gradients[0], -gradients[0]
    for g in gradients[1:]:
        assert 0.1 * p @ d <= g @ d and p @ d < 0
        p, d = g, -g + (g @ (g - p) / (d @ (g - p)) if g @ g > abs(g @ p) else 0) * d
    assert p @ d > 0


@pytest.mark.thorough
@pytest.mark.parametrize(("theta", "taken"), [(2.0, 2.0), (-2.0, 1.0), (np.nan, 1.0)])
def test_a_restart_keeps_only_a_positive_theta_as_in_the_solver(theta, taken):
    rule = rules.from_info(lambda info: rules.Direction(1.0, theta, restart=True))
    p, g = jnp.array([1.0, 0.0]), jnp.array([0.0, 3.0])
    assert apply_rule(rule, rule.init(p), p, -p, g, 1.0, 1, 1)[1].tolist() == [0, -3 * taken]


def test_hager_zhang_always_descends():
    report = audit.run("hz", samples=20_000)
    assert max(report.strong_wolfe_descent.figure, report.weak_wolfe_descent.figure) <= -7 / 8 + 1e-9
    assert refuted(report) == {"scale_invariance", "non_negative"}


@pytest.mark.thorough
def test_known_faults_of_other_rules_are_found():
    assert refuted(audit.run(lambda g, p, d: g @ g / (p @ p), samples=5000)) == {"property_star", "weak_wolfe_descent"}
    random, damped = np.random.default_rng(0), rules.get(lambda g, p, d: g @ g / (1 + p @ p))
    steps = wolfe_steps(rules.prp(), 0.1, True, 5000, random)
    assert non_negative(steps).refuted and descent(steps, 0.1, True).refuted
    assert linear_cg(damped, random).refuted and scale_invariance(damped, random).refuted


def test_a_counterexample_prints_all_that_the_rule_read():
    def beta(value, value_prev, age):
        return value_prev - 2 * value + age / 2

    # The first β is 0, so that f must be carried over from one step to the next.
    def formula(info):
        return beta(info.value, info.value_prev, info.steps_since_restart) * (info.num_steps - 1)

    rule = rules.from_info(formula)
    with np.errstate(all="ignore"):
        example = _simplest(whole_number_chains(rule, 0.1, True, 500, np.random.default_rng(0)))
    values = [Fraction(text) for text in re.findall(r"f\d = ([^,]+),", str(example))]
    ages = [int(text) for text in re.findall(r"since restart = (\d+)", str(example))]
    assert len(ages) >= 2 and values == sorted(values, reverse=True)
    assert example.betas == pytest.approx(
        [float(k * beta(values[k + 1], values[k], ages[k])) for k in range(len(ages))]
    )
    assert values[1] < 0

    without_values = audit.Counterexample(example.gradients, example.directions, example.betas, example.alphas)
    assert "f0" not in str(without_values) and str(without_values).endswith("uphill")


@pytest.mark.thorough
def test_terms_in_f_are_seen_in_made_up_steps_and_in_real_ones(capsys):
    rule = rules.from_info(lambda i: i.gg / (i.dy + 6 * (i.value_prev - i.value) / i.alpha + 3 * (i.gd + i.pd)))
    report = audit.run(rule, samples=1000)
    made_up, real = map(float, re.findall(r"(\S+) over", report.non_negative.evidence))
    assert report.non_negative.refuted and made_up < 0 and real < -1 and "5 of 5" in capsys.readouterr().err
    for finding in (report.strong_wolfe_descent, report.weak_wolfe_descent):
        assert finding.refuted == (finding.figure > 0) == (finding.counterexample is not None)


def test_a_fault_that_only_a_real_run_reaches_has_its_counterexample():
    rule = rules.from_info(lambda i: jnp.where(i.num_steps == 8, 2 * i.gg / i.gd, 0))
    steps = wolfe_steps(rule, 0.1, True, 100, np.random.default_rng(0))
    finding = descent(steps, 0.1, True)
    example = finding.counterexample
    assert finding.refuted and finding.figure == pytest.approx(1) and len(example.betas) == 8 and example.slope > 0
    path = np.cumsum(example.alphas[:, None] * example.directions[:-1], axis=0)
    start = next(x for x in _STARTS if (rosen_der(x) == example.gradients[0]).all())
    np.testing.assert_allclose([rosen_der(start + move) for move in path], example.gradients[1:], rtol=1e-6, atol=1e-8)
