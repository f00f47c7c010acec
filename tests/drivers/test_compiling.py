"""What is traced, compiled and carried."""

import functools
import gc
import weakref
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import START, chained

import cgjax
from cgjax._base import modes, xla
from cgjax._base.xla import kernels


def test_fresh_but_equal_lambdas_do_not_compile_again(compilations, both_ways):
    def run(centre, weight, gtol):
        return cgjax.solve(
            lambda x, w: w * jnp.sum(jax.nn.softplus(x - centre) + jax.nn.softplus(centre - x)), START, args=(weight,),
            rule=lambda g, p, d: g @ g / (p @ p), stop=lambda at: at.value < -1, gtol=gtol, max_steps=int(50 * weight),
        ).x  # fmt: skip

    run(np.zeros(4), 1.0, 1e-6)
    assert compilations
    compilations.clear()
    x = np.asarray(run(np.ones(4), 2.0, 1e-7))
    assert not compilations and np.allclose(x, 1, atol=1e-5)


def test_a_changed_closed_over_value_is_never_stale():
    box = {"float": 0.0, "array": np.zeros(2), "jax": jnp.zeros(2), "inner": np.zeros(2), "rule": 0.0}

    def fun(x):
        @jax.custom_vjp
        def tilted(v):
            return jnp.sum(v**2)

        tilt, inner = box["rule"], box["inner"].copy()
        tilted.defvjp(lambda v: (tilted(v), v), lambda v, c: (2 * (v - tilt) * c,))
        return tilted(jax.jit(lambda v: v - inner)(x) - box["float"] - box["array"] - box["jax"])

    def plain(x):
        return jnp.sum((x - box["float"] - box["array"] - box["jax"]) ** 2)

    def gradients():
        return [cgjax.solve(f, np.zeros(2), max_steps=0).grad[0] for f in (fun, plain)]

    assert gradients() == [0, 0]
    box["array"] += 1
    assert gradients() == [-2, -2]
    for count, name in enumerate(["float", "jax", "inner", "rule"], start=2):
        box[name] = box[name] + 1
        assert gradients() == [-2 * count, -2 * min(count, 3)]


@pytest.mark.thorough
def test_the_cache_does_not_keep_users_data_alive(both_ways):
    data = jnp.arange(1000.0)
    watch = weakref.ref(data)
    assert cgjax.solve(lambda x, data=data: jnp.sum((x - data) ** 2), jnp.zeros(1000)).success
    del data
    gc.collect()
    assert watch() is None


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from equations(inner)


@pytest.mark.parametrize("gtol", [None, 1e-6])
@pytest.mark.parametrize("n", [40, 300])
def test_the_objective_is_traced_once_and_compiled_once_for_each_loop(n, gtol):
    traces = []

    def fun(x):
        traces.append(1)
        return jnp.sum(jnp.arctan(x) ** 2)

    jaxpr = jax.make_jaxpr(lambda x: cgjax.solve(fun, x, gtol=gtol))(np.ones(n)).jaxpr
    names = [equation.primitive.name for equation in equations(jaxpr)]
    # The check has four, and a `gtol` one for a stall. A run that may escalate has one for the units of x, and one to
    # evaluate a last point that was interpolated.
    assert (len(traces), names.count("atan")) == (1, (2 if gtol else 5) + 2 * (n > 50))


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("gtol", [None, 1e-6])
def test_a_large_solve_holds_ten_copies_of_x(gtol):
    x = jax.ShapeDtypeStruct((10**6,), float)
    solve = jax.jit(lambda x, w: cgjax.solve(lambda x: jnp.sum(w * (x - 1) ** 2 + jnp.log(1 + x**2)), x, gtol=gtol))
    memory = solve.lower(x, x).compile().memory_analysis()
    assert (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 8e6 < (
        10.1 if jax.__version_info__ >= (0, 12) else 11.1
    )


def test_an_eager_call_survives_a_compiler_option_that_xla_does_not_know(monkeypatch):
    monkeypatch.setattr(kernels, "_CPU_OPTIONS", {"xla_no_such_option": "on"})
    for name in ("_cpu_options", "jit_at_top"):
        monkeypatch.setattr(kernels, name, functools.cache(getattr(kernels, name).__wrapped__))
    assert kernels.jit_at_top(jnp.negative, "cpu")(1.0) == -1


def test_the_loop_lowers_for_cuda_with_no_host_callback():
    def both(starts):
        return cgjax.solve(chained, starts[0], memory=2, history=4), cgjax.multistart(chained, starts, width=4).x

    text = jax.jit(both).trace(np.ones((9, 4))).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text and "callback" not in text and "custom_call" not in text


def test_lowered_for_cuda_the_inner_loop_has_no_branch():
    def branches(platform):
        text = jax.jit(lambda x: cgjax.solve(chained, x).x).trace(START).lower(lowering_platforms=(platform,)).as_text()
        # A choice of platform is left as a case on a constant, or with one region, which XLA removes.
        lines = [line.strip() for line in text.splitlines()]
        return sum(line == "}, {" and not last.startswith("stablehlo.return %c") for last, line in pairwise(lines))

    assert branches("cuda") == 0 < branches("cpu")


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(
    ("backend", "chosen", "used"), [("gpu", None, "HIGHEST"), ("gpu", "default", "DEFAULT"), ("cpu", None, None)]
)
def test_full_precision_is_forced_only_where_products_would_lose_digits(backend, chosen, used, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    times = jax.jit(lambda x: np.ones((9, 4)) @ x)

    def both(starts):
        def fun(x):
            return jnp.sum(jnp.cosh(times(x)))

        return jax.vmap(lambda x: cgjax.solve(fun, x).x)(starts), cgjax.multistart(fun, starts).x

    with jax.default_matmul_precision(chosen):
        found = equations(jax.make_jaxpr(both)(np.ones((2, 4))).jaxpr)
    precisions = [eqn.params["precision"] for eqn in found if eqn.primitive.name == "dot_general"]
    assert {precision and precision[0].name for precision in precisions} == {used}


def test_a_rule_that_takes_long_products_does_not_compile_again(compilations):
    def run():
        rule = cgjax.rules.from_info(lambda info: info.gy / info.dy + 0 * info.yy)
        return cgjax.solve(chained, np.zeros(40), rule=rule, memory=40, max_steps=3)

    run()
    compilations.clear()
    assert int(run().num_steps) == 3 and not compilations


def _products(function, *examples, platform="cuda"):
    text = jax.jit(function).trace(*examples).lower(lowering_platforms=(platform,)).as_text()
    return [line for line in text.splitlines() if "dot_general" in line]


@pytest.mark.thorough
def test_beside_an_accelerator_derivatives_and_preconditioners_keep_every_digit(monkeypatch):
    monkeypatch.setattr(modes, "backends", lambda: {"cpu": None, "cuda": None})  # The default is still the CPU.
    matrix = np.eye(3) + 0.1

    def others(b):
        def fun(x):
            return x @ matrix @ x - b @ x

        circle = cgjax.manifolds.level_set(lambda x: x @ x - 1)
        return cgjax.solve(fun, np.ones(3), manifold=circle).x[0] + cgjax.diagonal_preconditioner(fun, b)(b)[0]

    products = _products(jax.value_and_grad(others), np.ones(3))
    assert products and all("HIGHEST" in line for line in products)
    # An array that is committed to the CPU shows that there is no need.
    on_cpu = jax.device_put(np.ones(3), jax.devices("cpu")[0])
    assert modes.full_precision(lambda _: jax.config.jax_default_matmul_precision)(on_cpu) is None


def test_the_solvers_products_take_their_precision_from_the_device_that_they_are_lowered_for():
    on_gpu, on_cpu = (_products(xla.matrix_times, np.eye(40), np.ones(40), platform=p) for p in ("cuda", "cpu"))
    assert ["HIGHEST" in line for line in on_gpu + on_cpu] == [True, False]


def test_no_float64_is_bit_cast_on_a_tpu():
    traced = jax.jit(lambda x: cgjax.solve(chained, x, gtol=1e-6).x).trace(START)
    for platform, wanted in (("tpu", False), ("cpu", True)):
        lines = traced.lower(lowering_platforms=(platform,)).as_text().splitlines()
        assert any("bitcast_convert" in line and "f64" in line for line in lines) == wanted
