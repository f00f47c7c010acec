"""What earlier releases saved."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import ROOT

import cgjax
from cgjax import rules
from cgjax.problems import rosenbrock

SAVED, X0 = ROOT / "tests/released", np.float32([-1.2, 1])


@pytest.fixture(autouse=True)
def float64():
    """The files were saved in JAX's default precision."""
    with jax.enable_x64(False):
        yield


def test_the_first_releases_checkpoint_keeps_its_point_and_counts():
    saved, like = np.load(SAVED / "checkpoint.npz"), cgjax.solve(rosenbrock, X0, max_steps=0).state
    for state in (cgjax.restore_state(saved.values(), like), cgjax.restore_state(saved, like)):
        kept = cgjax.solve(rosenbrock, X0, resume=state, max_steps=0)
        assert (kept.num_steps, kept.num_evals, kept.num_restarts) == (10, 24, 3) and (kept.x == saved["arr_0"]).all()
        result = cgjax.solve(rosenbrock, X0, resume=state)
        assert result.success and np.allclose(result.x, 1, atol=1e-3)


def test_its_checkpoint_with_aux_history_memory_and_a_rule_state():
    def run(**options):
        return cgjax.solve(
            lambda p: (rosenbrock(p["u"]) + rosenbrock(p["v"]), 2 * p["u"]), {"u": X0, "v": X0}, has_aux=True, memory=2,
            history=4, rule=rules.restart(rules.fr(), rules.dai_kou()), line_search="more_thuente", **options,
        )  # fmt: skip

    saved = np.load(SAVED / "checkpoint_with_options.npz")
    kept = run(resume=cgjax.restore_state(saved, run(max_steps=0).state), max_steps=0)
    assert (kept.num_steps, kept.num_evals, kept.num_restarts) == (6, 21, 1)
    assert (kept.aux == 2 * saved["arr_0"]).all() and (kept.history.value == saved["arr_5"]).all()


def test_its_pickled_result_opens_whole_and_resumes():
    old = pickle.loads((SAVED / "result.pickle").read_bytes())
    assert isinstance(old, cgjax.Result) and "MAX_STEPS" in repr(old) and old.history.length == 10
    assert len(jax.tree.leaves(old)) > 20 and not old.history.interpolated.any()
    result = cgjax.solve(rosenbrock, X0, resume=old.state, history=12)
    assert (
        result.success and (result.history.value[:10] == old.history.value[:10]).all() and result.history.length == 12
    )


@pytest.mark.parametrize("release", ["51bebaa", "ce1352a", "078b43b"])
def test_later_releases_checkpoints_and_pickles_keep_their_point_history_and_counts(release):
    saved, like = np.load(SAVED / release / "checkpoint.npz"), cgjax.solve(rosenbrock, X0, max_steps=0).state
    old = pickle.loads((SAVED / release / "result.pickle").read_bytes())
    assert "MAX_STEPS" in repr(old) and np.isnan(old.gap) and old.history.length == 10
    restored = {"resume": cgjax.restore_state(saved, like)}
    for options, x in ((restored, saved["arr_0"]), ({"resume": old.state, "history": 12}, old.x)):
        kept = cgjax.solve(rosenbrock, X0, max_steps=0, **options)
        assert (kept.num_steps, kept.num_evals) == (10, old.num_evals) and (kept.x == x).all()
        result = cgjax.solve(rosenbrock, X0, **options)
        assert result.success and np.allclose(result.x, 1, atol=1e-3)
    assert (result.history.value[:10] == old.history.value[:10]).all() and result.history.length == 12


def test_the_fourth_releases_fit_and_constrained_result():
    fit, found = (pickle.loads((SAVED / f"078b43b/{name}.pickle").read_bytes()) for name in ("fit", "constrained"))
    assert (
        fit.success and np.allclose([fit.x["b"], fit.errors["b"]], [1.94, 0.09], atol=0.005) and "dof = 2" in repr(fit)
    )
    assert found.success and np.allclose(found.x, 0.5, atol=1e-4) and "passed" in found.message
    t, y = jnp.arange(4.0), jnp.array([1.1, 2.9, 5.2, 6.8])
    again = cgjax.solve(lambda p: jnp.sum((p["a"] + p["b"] * t - y) ** 2), fit.x, resume=fit.result.state)
    assert again.success and again.num_evals > fit.result.num_evals and np.isclose(again.x["b"], fit.x["b"])


def test_the_third_releases_root_of_a_monotone_map():
    old = pickle.loads((SAVED / "ce1352a/monotone.pickle").read_bytes())
    assert old.success and np.allclose(old.x, np.log(2), atol=1e-4) and old.num_evals == 11


@pytest.mark.thorough
@pytest.mark.parametrize("release", ["51bebaa", "ce1352a"])
def test_later_releases_states_with_memory_of_a_large_problem_and_from_optax(release):
    old = pickle.loads((SAVED / release / "others.pickle").read_bytes())
    for result, options in ((old["memory"], {"memory": 2}), (old["large"], {})):
        kept = cgjax.solve(rosenbrock, result.x, resume=result.state, max_steps=0, gtol=1e-3, **options)
        assert (kept.num_steps, kept.num_evals) == (5, result.num_evals) and (kept.x == result.x).all()
    x, state = old["optax"]
    value, grad = jax.value_and_grad(rosenbrock)(x)
    updates, _ = cgjax.optax.cg(memory=2).update(grad, state, x, value=value, grad=grad, value_fn=rosenbrock)
    assert rosenbrock(optax.apply_updates(x, updates)) < value


def test_its_other_pickles():
    old = pickle.loads((SAVED / "others.pickle").read_bytes())
    assert old["status"] is cgjax.Status.MAX_STEPS and "2 of 2" in old["batch"].message
    assert np.array_equal(cgjax.minima(old["multistart"]).x, old["minima"].x)
    going_on = jax.vmap(lambda state: cgjax.solve(rosenbrock, X0, resume=state, max_steps=2))(old["batched state"])
    assert going_on.num_steps.tolist() == [7, 7] and (going_on.value < old["batch"].value).all()

    x, state, direction_state = old["optax"]
    value, grad = jax.value_and_grad(rosenbrock)(x)
    updates, _ = cgjax.optax.cg().update(grad, state, x, value=value, grad=grad, value_fn=rosenbrock)
    assert rosenbrock(optax.apply_updates(x, updates)) < value
    assert np.allclose(cgjax.optax.scale_by_cg().update(grad, direction_state, x)[0], grad)


def test_a_state_of_this_release_is_restored_exactly_and_a_wrong_one_refused():
    state = cgjax.solve(rosenbrock, X0, max_steps=7).state
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(state)]
    resumed = cgjax.solve(rosenbrock, X0, resume=cgjax.restore_state(leaves, state))
    assert (resumed.x == cgjax.solve(rosenbrock, X0).x).all()
    for wrong in (leaves[:-1], [jnp.zeros(3), *leaves[1:]], []):
        with pytest.raises(ValueError, match="does not fit"):
            cgjax.restore_state(wrong, state)
    for header in (leaves[2][:-1] + 100, leaves[2] + 100):
        with pytest.raises(ValueError, match="later release"):
            cgjax.restore_state([*leaves[:2], header, *leaves[3:]], state)


def test_a_later_releases_state_is_refused_by_every_way_in():
    result = cgjax.solve(rosenbrock, X0, max_steps=7)
    header, *rest = result.state.packed
    later = result.state._replace(packed=(header.at[0].add(1), *rest))
    assert [a.shape for a in jax.tree.leaves(later)] == [a.shape for a in jax.tree.leaves(result.state)]

    def resume(state):
        return cgjax.solve(rosenbrock, X0, resume=state)

    for call in (
        resume,
        lambda state: jax.jit(lambda: resume(state))(),
        lambda s: cgjax.restore_state(s, result.state),
    ):
        with pytest.raises(ValueError, match="later release"):
            call(later)
