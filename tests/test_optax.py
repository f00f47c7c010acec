from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import START, chained, descend, iterates, quadratic

import cgjax


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(
    ("options", "from_state"),
    [({}, True), ({}, False), ({"rule": "hz", "line_search": "more_thuente"}, False), ({"memory": 2}, True)],
)
def test_cg_takes_the_steps_of_solve(options, from_state):
    path = descend(cgjax.optax.cg(**options), chained, START, 15, from_state=from_state)
    np.testing.assert_allclose(path, iterates(chained, START, 15, **options).x, atol=1e-8)


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("from_state", [True, False])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_cg_stays_put_past_convergence(dtype, from_state):
    x0 = np.zeros(4, dtype)
    path = descend(cgjax.optax.cg(), lambda x: chained(x - 0.1) + 1, x0, 400, from_state=from_state)
    assert np.allclose(path[-100:], 1.1, atol=1000 * np.finfo(dtype).eps, rtol=0)
    assert np.all(path[-100:] == path[-1])


def test_cg_does_not_restart_for_a_gradient_that_differs_by_rounding():
    _, _, fun = quadratic(12, 1e4)

    def path(shift):
        solver, x = cgjax.optax.cg(rule="za"), jnp.zeros(12)
        state, update = solver.init(x), jax.jit(partial(solver.update, value_fn=fun))
        for _ in range(150):
            grad = jax.grad(fun)(x * (1 + shift))
            updates, state = update(grad, state, x, value=fun(x), grad=grad)
            x = optax.apply_updates(x, updates)
        return x, state.status

    (x, status), (other, other_status) = path(0), path(4e-16)
    assert status == other_status != cgjax.Status.MAX_STEPS and np.array_equal(x, other)


def test_cg_takes_complex_parameters():
    def fun(z):
        return jnp.sum(jnp.array([1, 5]) * jnp.abs(z - (1 + 2j)) ** 2)

    assert np.allclose(descend(cgjax.optax.cg(), fun, np.zeros(2, complex), 5)[-1], 1 + 2j)


def test_cg_follows_an_objective_that_changes_through_extra_arguments():
    def fun(x, centre):
        return jnp.sum((x - centre) ** 2)

    solver, x = optax.chain(cgjax.optax.cg()), jnp.zeros(2)
    state = solver.init(x)
    for centre in (1.0, 1.0, -3.0):
        value, grad = jax.value_and_grad(fun)(x, centre)
        updates, state = solver.update(grad, state, x, value=value, grad=grad, value_fn=fun, centre=centre, other=0)
        x = optax.apply_updates(x, updates)
        assert np.allclose(x, centre)


def test_scale_by_cg_chains_with_optax_searches():
    search = optax.scale_by_zoom_linesearch(max_linesearch_steps=30, curv_rtol=0.1)
    solver = optax.chain(cgjax.optax.scale_by_cg(), optax.scale(-1.0), search)
    path = descend(solver, chained, START + 1, 300)
    assert np.allclose(path[-1], 1, atol=1e-6)


def test_scale_by_cg_reads_the_step_from_the_parameters():
    a, b, fun = quadratic(4, 10)
    path = descend(optax.chain(cgjax.optax.scale_by_cg("dl"), optax.sgd(0.03)), fun, START, 3, from_state=False)
    x, g = START, a @ START - b
    d = -g
    for found in path[1:]:
        x, p = x + 0.03 * d, g
        g = a @ x - b
        d = -g + g @ (g - p - 0.1 * 0.03 * d) / (d @ (g - p)) * d
        d = d if g @ d <= -1e-3 * g @ g else -g
        np.testing.assert_allclose(found, x)


@pytest.mark.thorough
def test_the_usual_loop_stops_on_count_and_grad_and_the_status_can_be_read():
    solver, value_and_grad = optax.chain(optax.identity(), cgjax.optax.cg()), optax.value_and_grad_from_state(chained)

    def step(carry):
        x, state = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = solver.update(grad, state, x, value=value, grad=grad, value_fn=chained)
        return optax.apply_updates(x, updates), state

    def going(tolerance, carry):
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < 150) & (optax.tree.norm(grad) > tolerance))

    for tolerance, status in ((1e-3, cgjax.Status.MAX_STEPS), (-1, cgjax.Status.SUCCESS)):
        x, state = jax.lax.while_loop(partial(going, tolerance), step, (np.zeros(4), solver.init(START)))
        assert np.allclose(x, 1, atol=1e-3) and optax.tree.get(state, "status") == status
        assert (optax.tree.get(state, "count") == 150) == (tolerance < 0)


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("wide", [False, True])
def test_the_states_value_has_the_objectives_dtype(wide):
    def fun(x):
        return jnp.sum((x.astype("float32" if wide else x.dtype) - 1) ** 2)

    path = descend(cgjax.optax.cg(value_dtype="float32" if wide else None), fun, jnp.array([3, -2], jnp.bfloat16), 4)
    assert np.allclose(path[-1].astype(float), 1, atol=0.05)


def test_earlier_transforms_are_ignored_for_complex_parameters_too():
    solver = optax.chain(optax.scale(-3.0), cgjax.optax.cg())
    assert np.allclose(
        descend(solver, lambda z: jnp.sum(jnp.abs(z - 2j - 1) ** 2), np.zeros(2, complex), 3)[-1], 1 + 2j
    )


def test_an_empty_group_passes_and_a_misspelt_argument_does_not():
    solver, x = optax.partition({"cg": cgjax.optax.scale_by_cg(), "sgd": optax.sgd(0.5)}, {"w": "sgd"}), {"w": START}
    assert np.allclose(solver.update(x, solver.init(x), x)[0]["w"], -START / 2)
    solver = cgjax.optax.cg()
    with pytest.raises(TypeError, match="`center`.*`centre`"):
        solver.update(
            START, solver.init(START), START, value=1.0, grad=START, value_fn=lambda x, centre=0: x @ x, center=1
        )


@pytest.mark.parametrize("make", [cgjax.optax.cg, cgjax.optax.scale_by_cg])
def test_a_state_shares_no_array_and_optax_can_map_over_it(make):
    solver, params = make(), {"w": jnp.ones(2), "b": jnp.ones(())}
    state = solver.init(params)
    arrays = jax.tree.leaves((params, state))
    assert len({array.unsafe_buffer_pointer() for array in arrays}) == len(arrays)
    marked = optax.tree_map_params(solver, lambda _: "found", state, transform_non_params=lambda _: None)
    assert jax.tree.leaves(marked) == ["found"] * (2 if make is cgjax.optax.cg else 6)
    assert jax.tree.structure(optax.tree_map_params(solver, jnp.negative, state)) == jax.tree.structure(state)


def test_a_rule_that_reads_f_must_be_given_it():
    def update(rule, **given):
        solver = cgjax.optax.scale_by_cg(rule)
        return solver.update(START, solver.init(START), START, **given)[0]

    reading = cgjax.rules.from_info(lambda info: info.gg / (info.dy + info.value_prev))
    for rule in (reading, cgjax.rules.restart(cgjax.rules.fr(), cgjax.rules.dai_kou())):
        with pytest.raises(TypeError, match="value=value"):
            update(rule)
    branching = cgjax.rules.from_info(lambda info: jax.lax.cond(info.gg > 1, lambda i: i.gy, lambda i: i.gd, info))
    assert (update(reading, value=1.0) == START).all() and (update(branching) == START).all()


@pytest.mark.parametrize("wrap", [lambda step: step, jax.jit])
def test_a_freeze_before_cg_holds_its_leaves(wrap):
    def loss(p):
        return jnp.sum((p["w"] - p["b"] - jnp.arange(3)) ** 4) + (p["b"] - p["w"][0] + 1) ** 2 + p["w"][0] ** 2

    solver = optax.chain(optax.freeze({"w": False, "b": True}), cgjax.optax.cg())

    @wrap
    def step(p, state):
        value, grad = optax.value_and_grad_from_state(loss)(p, state=state)
        updates, state = solver.update(grad, state, p, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(p, updates), state

    start = {"w": jnp.zeros(3), "b": jnp.ones(())}
    p, state = start, solver.init(start)
    for _ in range(25):
        p, state = step(p, state)
    assert p["b"] == 1 and np.isclose(loss(p), cgjax.solve(loss, start, fixed={"b": True}).value, atol=1e-5)


def test_an_optax_transform_is_no_rule():
    with pytest.raises(TypeError, match="optax transform.*A rule gives β"):
        cgjax.solve(jnp.sum, jnp.ones(2), rule=optax.adam(0.1))
