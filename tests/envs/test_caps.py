"""Which fields the tables show to be capped."""

import capped
import gymnasium as gym
import numpy as np
import pytest
from references import AOI, AOII, HARQ, POWER, TWO_RATE, VAOI

from token_envs import Budget, System
from token_envs.caps import find_caps


@pytest.mark.parametrize("env_id", [AOI, AOII, HARQ, POWER, TWO_RATE, VAOI])
def test_the_tables_of_a_built_in_system_show_what_it_declares(env_id):
    system = gym.make(env_id).unwrapped.model.system
    assert [cap.field for cap in find_caps(system, None)] == list(system.capped) == ["age"]


@pytest.mark.parametrize(
    ("system", "names"),
    [
        (capped.named_aoi, ("aoi",)),
        (capped.least_energy, ("age",)),
        (capped.plant, ("age",)),
        (capped.outages, ("age",)),
        (capped.two_ages, ("age1", "age2")),
        (capped.walk, ("error",)),
        (capped.lock, ()),
    ],
)
def test_any_name_and_any_number(system, names):
    assert system().capped == names


def test_a_signed_field_is_capped_at_both_ends():
    assert [cap.value for cap in capped.walk(5)._caps] == [5, -5]


def test_a_battery_is_no_cap():
    def step(s, send):
        for harvest, chance in ((1, 0.3), (0, 0.7)):
            yield (min(s.charge - send + harvest, 4), 1 if send else min(s.age + 1, 9)), chance

    system = System(
        fields={"charge": range(5), "age": range(1, 10)},
        transition=step,
        can_update=lambda s: s.charge > 0,
        cost=lambda s, send: s.age,
        start=(0, 1),
        budgets=[],
    )
    assert system.capped == ("age",)


@pytest.mark.parametrize("n_states", [2, 3, 6])
def test_a_channel_is_no_cap_although_sending_costs_more_along_it(n_states):
    def step(s, send):
        for move in (-1, 0, 1):
            fade = int(np.clip(s.fade + move, 0, n_states - 1))
            yield (fade, 1 if send else min(s.age + 1, 9)), 1 / 3

    system = System(
        fields={"fade": range(n_states), "age": range(1, 10)},
        transition=step,
        cost=lambda s, send: s.age + send * 2**s.fade,
        start=(0, 1),
        budgets=[],
    )
    assert system.capped == ("age",)


def queue(**more):
    return System(
        fields={"jobs": range(11)},
        transition=lambda s, serve: [
            (min(s.jobs + 1, 10), 0.4),
            (max(s.jobs - serve, 0), 0.6),
        ],
        cost=lambda s, serve: s.jobs,
        start=0,
        budgets=[Budget(0.7)],
        **more,
    )


def test_the_user_has_the_last_word():
    assert (queue().capped, queue(capped=()).capped) == (("jobs",), ())
    assert capped.aged(5, lambda age, u: u, capped="age").capped == ("age",)


@pytest.mark.parametrize("names", [["size"], 3, [0]])
def test_bad_names_are_refused(names):
    with pytest.raises(ValueError, match="capped"):
        queue(capped=names)
