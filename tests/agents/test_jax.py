"""The oracle under `jit`, `vmap` and `grad`."""

import gymnasium as gym
import numpy as np
import pytest
from oracles import trap_system
from references import AOII
from support import python, rounded

from token_agents import Policy, evaluate, explain, simulate, solve

jax = pytest.importorskip("jax")
jnp = jax.numpy

from token_agents.jax import oracle  # noqa: E402
from token_envs.jax import make  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:this score is decided by")


def score(env, table):
    table = np.float64(table)
    return evaluate(env.model, Policy(env.model.layout, table / table.sum(axis=1, keepdims=True)))


def some_tables(shape):
    """From nearly uniform to deterministic."""
    logits = np.random.default_rng(0).normal(size=(4, *shape))
    return jax.nn.softmax(np.float32(logits * np.array([0.1, 2, 12, 1e6])[:, None, None]))


@pytest.mark.parametrize(
    ("system", "options"),
    [
        ("TokenAoII-v0", {"observation": "scaled"}),
        ("TokenHARQ-v0", {"refill": "steady", "b_max": 2, "delta_max": 6}),
        (trap_system(4), {"b_max": 1}),
        (trap_system(10), {"b_max": 1}),
    ],
)
def test_it_equals_evaluate(system, options):
    env, _ = make(system, **options)
    exact = oracle(env)
    tables = some_tables(exact.masks.shape)
    both = jax.jit(jax.vmap(lambda table: (exact.cost(table), exact.gap(table))))
    scores = [score(env, table) for table in tables]
    expected = np.float32([(each.cost, each.gap) for each in scores])
    assert np.transpose(both(tables)) == pytest.approx(expected, rel=1e-6)
    assert exact.optimum == rounded(scores[0].optimum)


def test_the_rows_are_the_environments_states():
    env, _ = make("TokenTwoRateAoI-v0", b_max=(2, 3), observation="scaled")
    exact = oracle(env)

    def step(state, key):
        seen, state, *_, info = env.step(key, state, jax.random.bernoulli(key, 0.1))
        return state, (exact.index(state), seen, info["action_mask"])

    _, state = env.reset(jax.random.key(0))
    _, (rows, seen, masks) = jax.lax.scan(step, state, jax.random.split(jax.random.key(1), 500))
    assert len(set(rows.tolist())) > 50
    assert np.array_equal(exact.observations[rows], seen)
    assert np.array_equal(exact.masks[rows], masks)


def test_the_gradient_in_the_logits_is_that_of_finite_differences():
    """Masked actions have logits too, and count as idling."""
    env, _ = make("TokenPower-v0", b_max=3, delta_max=6)
    exact = oracle(env)
    logits, direction = np.random.default_rng(0).normal(size=(2, 2, *exact.masks.shape))

    def gap(logits):
        return exact.gap(jax.nn.softmax(logits))

    gradients = jax.jit(jax.vmap(jax.grad(gap)))(np.float32(logits))
    for at, along, gradient in zip(logits, direction, gradients, strict=True):
        up, down = (score(env, np.exp(at + step * along)).gap for step in (1e-4, -1e-4))
        assert np.vdot(gradient, along) == pytest.approx((up - down) / 2e-4, rel=1e-4)
    _, forwards = jax.jvp(gap, (np.float32(at),), (np.float32(along),))
    assert float(forwards) == pytest.approx(np.vdot(gradient, along), rel=1e-4)


def test_without_buckets_overspending_has_an_infinite_gap_and_no_gradient():
    env, _ = make("TokenAoII-v0", b_max=None)
    exact = oracle(env)
    best = solve(env.model).policy.probabilities
    tables = np.float32([best, [[0, 1]] * len(best), [[0.95, 0.05]] * len(best)])
    gaps, gradients = jax.vmap(jax.value_and_grad(exact.gap))(tables)
    assert gaps == pytest.approx([0, np.inf, score(env, tables[2]).gap], abs=1e-6)
    assert np.isnan(gradients).all(axis=(1, 2)).tolist() == [True, True, False]
    assert np.isfinite(jax.grad(exact.cost)(tables[1])).all()


def test_a_table_that_is_no_policy_gives_nan_and_spares_the_others():
    exact = oracle(gym.make("TokenAoII-v0"))
    tables = np.float32([[0.5, 0.5], [np.nan, 1], [0.5, 0.6], [-1, 2]])[:, None].repeat(186, axis=1)
    with pytest.warns(RuntimeWarning, match="NaN for a table.*(sum to 1|probabilities in)"):
        assert np.isnan(jax.vmap(exact.cost)(tables)).tolist() == [False, True, True, True]
    with pytest.raises(ValueError, match=r"shape \(186, 2\).*vmap"):
        exact.cost(tables)


class Forwarding:
    """As gymnax's wrappers are built."""

    def __init__(self, env):
        self._env = env

    def __getattr__(self, name):
        return getattr(self._env, name)


class Swapped(Forwarding):
    def step(self, key, state, action, params=None):
        return self._env.step(key, state, 1 - action, params)


def test_a_wrapper_that_may_change_the_actions_is_refused():
    env, _ = make(AOII)

    class Subclass(type(env)):
        def step_env(self, key, state, action, params=None):
            return super().step_env(key, state, 1 - action, params)

    for wrapped in (Swapped(env), Forwarding(Swapped(env)), Subclass(env.model)):
        for call in (oracle, lambda wrapped: evaluate(wrapped, lambda o: 1)):
            with pytest.raises(ValueError, match=r"(Swapped|Subclass) may change the actions"):
                call(wrapped)
    plain = gym.make(AOII)
    with pytest.raises(ValueError, match="TransformAction changes the actions"):
        oracle(gym.wrappers.TransformAction(plain, lambda action: 1 - action, plain.action_space))
    for harmless in (Forwarding(env), gym.wrappers.ClipReward(plain, -5)):
        assert oracle(harmless).optimum == pytest.approx(5.968154, abs=1e-6)


@pytest.mark.parametrize("observation", ["discrete", "scaled"])
def test_the_scorers_take_a_jax_environment(observation):
    env, _ = make(AOII, observation=observation)
    threshold = 8 if observation == "discrete" else 7.5 / 30

    def agent(observation):
        return jnp.asarray(observation[1] >= threshold, jnp.int32)

    assert evaluate(env, agent).cost == pytest.approx(6.33258, abs=1e-5)
    assert explain(env, solve(env).policy).cause is None
    low, high = simulate(env, agent, 2000, 20, confidence=0.999).interval
    assert low < 6.33258 < high


def test_64_bits_for_one_block():
    exact = oracle(make(AOII)[0])
    truth = evaluate(gym.make(AOII), lambda o: 0.5).cost

    def after_some_work(table):  # which sends the callback to another thread
        matrix = jnp.ones((600, 600)) * table[0, 0]
        return exact.cost(table + 0 * (matrix @ matrix)[0, 0])

    with jax.enable_x64(True):
        tables = jnp.full((2, *exact.masks.shape), 0.5)
        for _ in range(3):
            costs, gradients = jax.jit(jax.vmap(jax.value_and_grad(after_some_work)))(tables)
            assert (costs.dtype, gradients.dtype) == (jnp.float64, jnp.float64)
            assert costs.tolist() == pytest.approx([truth] * 2, rel=1e-12)


def test_shard_map_with_its_gradient():
    code = """
import jax, jax.numpy as jnp, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
from jax.sharding import Mesh, PartitionSpec
from token_agents.jax import oracle
from token_envs.jax import make
exact = oracle(make("TokenAoII-v0")[0])
logits = jax.random.normal(jax.random.key(0), (4, *exact.masks.shape))
gap = lambda logits: exact.gap(jax.nn.softmax(logits))
split = PartitionSpec("seeds")
mesh = Mesh(jax.devices(), "seeds")
shard = lambda f: jax.shard_map(f, mesh=mesh, in_specs=split, out_specs=split)
values, gradients = jax.vmap(jax.value_and_grad(gap))(logits)
inside = jax.jit(shard(jax.vmap(jax.value_and_grad(gap))))(logits)
outside = jax.grad(lambda logits: shard(jax.vmap(gap))(logits).sum())(logits)
pairs = [(inside[0], values), (inside[1], gradients), (outside, gradients)]
print([bool(np.allclose(*pair, atol=1e-7)) for pair in pairs], bool(abs(gradients).max() > 1e-4))
"""
    assert python(code) == "[True, True, True] True\n"


@pytest.mark.parametrize("b_max", [1, None])
def test_rates_equal_evaluates_and_their_gradient_a_difference(b_max):
    env, _ = make("TokenTwoRateAoI-v0", b_max=b_max, delta_max=4)
    with jax.enable_x64():
        exact = oracle(env)
        logits, direction = np.random.default_rng(0).normal(size=(2, *exact.masks.shape))

        def rates(logits):
            return exact.rates(jax.nn.softmax(logits))

        expected = score(env, jax.nn.softmax(logits)).rates
        assert jax.jit(jax.vmap(rates))(logits[None])[0] == pytest.approx(expected)
        difference = (rates(logits + 1e-5 * direction) - rates(logits - 1e-5 * direction)) / 2e-5
        slopes = np.tensordot(jax.jit(jax.jacrev(rates))(logits), direction, 2)
        assert slopes == pytest.approx(np.asarray(difference), rel=1e-5)
        assert exact.budgets == pytest.approx(env.model.system.rates)


def test_the_advantages_weigh_up_to_the_gap_and_may_first_be_read_inside_jit():
    env, _ = make(AOII)
    exact = oracle(env)
    scored = score(env, some_tables(exact.masks.shape)[1])
    occupancy = scored.occupancy.reshape(exact.masks.shape)
    mean = jax.jit(lambda weights: jnp.vdot(weights, exact.advantages))(occupancy)
    assert mean == pytest.approx(scored.absolute_gap, rel=1e-5)
    assert exact.advantages[0, 1] == exact.advantages[0, 0]  # with no token, sending is idling
