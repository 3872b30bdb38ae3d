"""The JAX environments, against the explicit matrices and against gymnax's own tools."""

import gymnasium as gym
import numpy as np
import pytest
from oracles import wide_env
from references import AOII
from scipy import stats
from support import python

from token_agents import to_matrices
from token_envs import Budget, System, register
from token_envs.registration import ENTRY_POINT

jax = pytest.importorskip("jax")
jnp = jax.numpy

from token_envs.jax import State, make, sampling  # noqa: E402
from token_envs.rows import Rows  # noqa: E402

KEY = jax.random.key(0)
IDS = [
    env_id
    for env_id, spec in gym.registry.items()
    if spec.entry_point == ENTRY_POINT and str(spec.kwargs["system"]).startswith("token_envs.")
]
SAMPLES = 300  # of each observation and action
SMALL = {"b_max": 3, "delta_max": 4}


def two_states(**changes):
    description = {
        "fields": {"x": range(2)},
        "transition": np.full((2, 2, 2), 0.5),
        "cost": np.arange(2.0),
        "start": 0,
        "budgets": [Budget(0.5)],
    }
    return System(**description | changes)


def check_against_matrices(env, params):
    matrices, layout = to_matrices(env.model), env.model.layout
    size, n_actions = matrices.costs.shape
    observations, actions = np.divmod(np.arange(size * n_actions).repeat(SAMPLES), n_actions)
    states = State(
        levels=np.int32(matrices.observations[observations, : len(layout.units)]),
        system_state=np.int32(observations % env.model.system.size),
        time=np.zeros(actions.size, np.int32),
    )
    step = jax.jit(jax.vmap(env.step, in_axes=(0, 0, 0, None)))
    keys = jax.random.split(KEY, actions.size)
    seen, _, rewards, _, _, info = jax.device_get(step(keys, states, np.int32(actions), params))

    landed = layout.index(seen)
    is_allowed = matrices.masks[observations, actions]
    charges = env.model.system.spends[:, states.system_state, actions * is_allowed]
    assert np.array_equal(rewards, np.float32(-matrices.costs[observations, actions]))
    assert np.array_equal(info["invalid_action"], ~is_allowed)
    assert np.array_equal(info["action_mask"], matrices.masks[landed])
    assert np.array_equal(info["cost"], np.float32(charges.T))

    counts = np.zeros((n_actions, size, size))
    np.add.at(counts, (actions, observations, landed), 1)
    expected = SAMPLES * np.array([matrix.toarray() for matrix in matrices.transitions])
    is_possible = expected > 0
    assert not counts[~is_possible].any()
    chi_square = ((counts - expected)[is_possible] ** 2 / expected[is_possible]).sum()
    assert chi_square <= stats.chi2.isf(1e-5, max(is_possible.sum() - size * n_actions, 1))


@pytest.mark.parametrize("env_id", IDS)
def test_every_id_samples_its_matrices(env_id):
    check_against_matrices(*make(env_id, hidden=[], **SMALL))


@pytest.mark.parametrize(
    ("env_id", "options"),
    [
        ("token_envs:TokenAoII-v0", {"refill": "steady", "alpha": 0.4}),
        ("TokenAoII-v0", {"b_max": None}),
        ("TokenPower-v0", {"alpha": 1.3}),
    ],
)
def test_so_does_every_kind_of_bucket(env_id, options):
    check_against_matrices(*make(env_id, **SMALL | options))


@pytest.mark.parametrize(
    "seed", [1, *(pytest.param(s, marks=pytest.mark.slow) for s in range(2, 12))]
)
def test_so_does_a_users_own_system(seed):
    model = wide_env(seed).model
    register("OwnInJax-v0", model.system, b_max=3, refill=model.parameters["refill"])
    try:
        check_against_matrices(*make("OwnInJax-v0"))
    finally:
        del gym.registry["OwnInJax-v0"]


def test_an_episode_is_truncated_and_reset_in_one_step():
    env, params = make("TokenAoI-v0", alpha=1.0, observation="scaled", max_episode_steps=3)
    first, state = env.reset(KEY, params)

    def idle(state, key):
        seen, state, _, terminated, truncated, info = env.step(key, state, 0, params)
        return state, (seen, terminated, truncated, info)

    _, (seen, terminated, truncated, info) = jax.lax.scan(idle, state, jax.random.split(KEY, 6))
    scale = env.model.layout.scale
    assert np.array_equal(first, scale([0, 1]))
    assert np.array_equal(seen, scale([[1, 2], [2, 3], [0, 1]] * 2))
    assert np.array_equal(info["final_observation"], scale([[1, 2], [2, 3], [3, 4]] * 2))
    assert info["action_mask"][:, 1].tolist() == [True, True, False] * 2
    assert (truncated.tolist(), terminated.any()) == ([False, False, True] * 2, False)
    assert env.action_mask(state).tolist() == [True, False]
    assert env.observation_space(params).contains(seen)


def test_scaled_observations_are_gymnasiums_to_the_bit():
    """The compiler would turn a division by a constant into a product, which rounds otherwise."""
    env, _ = make("TokenAoII-v0", b_max=41, delta_max=47, observation="scaled")
    layout = env.model.layout
    tokens, ages = np.int32(layout.observations().T)
    seen = jax.jit(jax.vmap(env.get_obs))(State(tokens[:, None], ages, ages))
    assert np.array_equal(seen, layout.scale(layout.observations()))


def test_starts_are_drawn_and_what_is_no_action_idles():
    env, _ = make(two_states(start={0: 0.3, 1: 0.7}), b_max=None)
    seen, states = jax.vmap(env.reset)(jax.random.split(KEY, 4000))
    assert seen.mean() == pytest.approx(0.7, abs=0.025)
    state = jax.tree.map(lambda leaf: leaf[0], states)
    *_, info = jax.vmap(lambda action: env.step(KEY, state, action))(jnp.array([1, -1, 2, 0.5]))
    assert info["invalid_action"].tolist() == [False, True, True, True]
    assert info["cost"].ravel().tolist() == [1, 0, 0, 0]


@pytest.mark.parametrize("refill", ["random", "steady"])
def test_vmap_over_settings(refill):
    settings = [(0.1, 0.5), (0.35, 0.8), (1.0, 1.0)]
    made = [make("TokenAoI-v0", alpha=alpha, p_s=p_s, refill=refill) for alpha, p_s in settings]
    env, _ = made[0]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(params for _, params in made))

    def greedy_rate(params):
        def send(state, key):
            _, state, *_, info = env.step(key, state, 1, params)
            return state, info["cost"][0]

        _, state = env.reset(KEY, params)
        return jax.lax.scan(send, state, jax.random.split(KEY, 8000))[1].mean()

    assert jax.jit(jax.vmap(greedy_rate))(stacked) == pytest.approx([0.1, 0.35, 1], abs=0.015)


def test_a_vast_bucket_counts_every_token_and_builds_no_product():
    env, params = make("TokenAoI-v0", alpha=1.0, b_max=10**9)
    assert sum(np.size(leaf) for leaf in jax.tree.leaves(params)) < 2000
    _, state = env.reset(KEY)
    seen, *_ = env.step(KEY, state._replace(levels=jnp.array([10**9 - 2])), 0)
    assert (seen[0], seen.dtype, jax.config.jax_enable_x64) == (10**9 - 1, jnp.int32, False)


def test_rare_outcomes_have_their_exact_share_of_the_draws():
    rare = np.array([3e-12, 1 - 1e-7, 1e-7 - 3e-12])
    rows = sampling.Distributions.of(Rows(np.array([0, 1, 4]), np.arange(4), np.append(1, rare)))
    edges = np.uint64([3e-12 * 2**64, 1e-7 * 2**64])
    draws = np.uint64([0, edges[0] - 2, edges[0] + 2, edges[1] - 2, edges[1] + 2, 2**64 - 1])
    sample = jax.jit(jax.vmap(rows.sample, in_axes=(None, 0)))
    assert sample(1, sampling.as_words(draws)).tolist() == [1, 1, 3, 3, 2, 2]
    assert sample(0, sampling.as_words(draws)).tolist() == [0] * 6


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        ("TokenFleet-v0", {}, "TokenFleet-v0 is a fleet"),
        ("token_envs:LogReplay-v0", {}, "LogReplay-v0 replays a log"),
        ("CartPole-v1", {}, "unknown id 'CartPole-v1'"),
        ("TokenAoII-v0", {"strict": True}, "strict"),
        ("TokenAoII-v0", {"render_mode": "ansi"}, "render_mode"),
        ("TokenAoII-v0", {"max_episode_steps": 0}, "max_episode_steps"),
        ("TokenAoII-v0", {"b_max": 10**9, "refill": "steady"}, "32 bits.*lower b_max"),
        (two_states(cost=np.array([0, 1e39])), {}, "cost of size 1e\\+39"),
        (two_states(cost=np.array([0, 1e-50])), {}, "cost of size 1e-50"),
    ],
)
def test_refusals(system, options, message):
    with pytest.raises(ValueError, match=message):
        make(system, **options)


def test_without_jax_the_error_says_what_to_install():
    printed = python("""if True:
        import sys
        sys.modules["jax"] = None
        for name in ("token_envs.jax", "token_agents.jax"):
            try:
                __import__(name)
            except ModuleNotFoundError as error:
                print(error)
    """)
    assert printed.count('pip install ".[jax]"') == 2


def test_gymnaxs_wrappers_run():
    wrappers = pytest.importorskip("gymnax.wrappers")
    base, params = make("TokenHARQ-v0", max_episode_steps=5)
    env = wrappers.LogWrapper(
        wrappers.StickyActionWrapper(wrappers.FlattenObservationWrapper(base), 0.2)
    )
    seen, state = env.reset(KEY, params)
    total = 0
    for key in jax.random.split(KEY, 5):
        seen, state, reward, _, _, info = env.step(key, state, 1, params)
        total += reward
        assert env.observation_space(params).contains(seen)
    assert (info["returned_episode_returns"], info["returned_episode_lengths"]) == (total, 5)

    single = wrappers.GymnaxToGymWrapper(base, params)
    single.reset(seed=0)
    assert single.observation_space.contains(np.asarray(single.step(0)[0]))
    batch = wrappers.GymnaxToVectorGymWrapper(base, 3, params)
    batch.reset(seed=0)
    assert batch.step(jnp.zeros(3, jnp.int32))[0].shape == (3, 3)
    steps = wrappers.GymnaxToDmEnvWrapper(base)
    assert steps.step(KEY, steps.reset(KEY, params), 0, params).reward == -1


def test_rejax_trains():
    rejax = pytest.importorskip("rejax")
    from gymnax.wrappers import LegacyStepAPIWrapper

    from token_agents.jax import oracle

    class FiveValues(LegacyStepAPIWrapper):
        def __deepcopy__(self, memo):  # rejax copies its environment, which the base cannot do
            return self

    env, params = make("TokenAoII-v0", observation="scaled")
    ppo = rejax.PPO.create(
        env=FiveValues(env),
        env_params=params,
        total_timesteps=400_000,
        eval_freq=400_000,
        learning_rate=0.003,
        normalize_rewards=True,
    )
    trained, _ = jax.jit(ppo.train)(KEY)

    exact = oracle(env)
    act = jax.vmap(jax.vmap(ppo.make_act(trained), (None, 0)), (0, None))
    table = jax.nn.one_hot(act(exact.observations, jax.random.split(KEY, 200)), 2).mean(axis=1)
    greedy = jax.nn.one_hot(jnp.ones(len(table)), 2)
    print(f"rejax: {exact.gap(table):.2%}; greedy: {exact.gap(greedy):.2%}")
    assert exact.gap(table) < exact.gap(greedy) / 2


@pytest.mark.parametrize("limit", [-1, None, 3, np.int64(3)])
def test_a_replaced_time_limit_means_what_it_does_in_make(limit):
    _, params = make(AOII)
    expected = make(AOII, max_episode_steps=limit)[1].max_steps_in_episode
    assert params.replace(max_steps_in_episode=limit).max_steps_in_episode == expected


def test_so_does_a_traced_one():
    env, params = make(AOII)
    key = jax.random.key(0)
    _, state = env.reset(key)

    def is_truncated(limit):
        return env.step(key, state.replace(time=4), 0, params.replace(max_steps_in_episode=limit))[
            4
        ]

    assert jax.vmap(is_truncated)(jnp.array([-1, 5, 6])).tolist() == [False, True, False]
    with pytest.raises(ValueError, match="max_steps_in_episode"):
        params.replace(max_steps_in_episode=0)


def test_the_rest_of_the_interface():
    env, params = make(AOII, max_episode_steps=1)
    key = jax.random.key(3)
    observation, state = env.reset_env(key, params)
    assert observation.shape == env.obs_shape
    observation, after, _, terminated, _ = env.step_env(key, state, 0, params)
    *_, info = env.step(key, state, 0, params)
    assert observation.tolist() == info["final_observation"].tolist()
    assert observation.tolist() == env.observe(key, after, 0, params).tolist()
    assert (after.time, env.is_truncated(after, params), env.discount(after, params)) == (
        1,
        True,
        1,
    )
    assert not any([terminated, env.is_terminated(after, params), env.is_terminal(after, params)])
    space = env.state_space(params)
    assert space.contains(after) & space.contains(space.sample(key))
    assert not space.contains(after.replace(levels=after.levels + 6))


def test_it_has_every_public_name_of_gymnaxs_base_class():
    environment = pytest.importorskip("gymnax.environments.environment")
    from gymnax.wrappers import LogWrapper, StickyActionWrapper

    from token_agents.jax import oracle

    env, _ = make(AOII)
    names = [name for name in dir(environment.Environment) if not name.startswith("_")]
    assert [name for name in names if not hasattr(env, name)] == []
    assert oracle(LogWrapper(env)).optimum == pytest.approx(5.968154, abs=1e-6)
    with pytest.raises(ValueError, match="StickyActionWrapper"):
        oracle(StickyActionWrapper(env, 0.25))
