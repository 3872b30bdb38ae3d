"""Environments in the toy-text convention, and plain solvers that read `P` and nothing of ours."""

import gymnasium as gym
import numpy as np

LAKE = "FrozenLake-v1"
TAXI, CLIFF = (
    next(id for id in gym.registry if id.startswith(n)) for n in ("Taxi-", "CliffWalking-")
)


class Own(gym.Env):
    """It keeps a table of its own to draw from, and its state under another name."""

    def __init__(self, table, start, first=0):
        self.P = table
        self.initial_state_distrib = np.array(start, float)
        self.observation_space = gym.spaces.Discrete(len(start), start=first)
        self.action_space = gym.spaces.Discrete(
            1 + max(max(row, default=0) for row in table.values())
        )
        self.real = {s: {a: list(cell) for a, cell in row.items()} for s, row in table.items()}
        self.real_start = np.cumsum(start)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        offset = self.real_start.searchsorted(self.np_random.random(), "right")
        self.where = int(self.observation_space.start + offset)
        return self.where, {}

    def step(self, action):
        draw = self.np_random.random()
        for probability, successor, reward, terminated in self.real[self.where][action]:  # noqa: B007
            draw -= probability
            if draw < 0:
                break
        self.where = successor
        return successor, reward, terminated, False, {}


def random_own(seed, n_states=5, n_actions=3, first=0):
    """Any move may terminate, even into a state where episodes go on. Successors repeat."""
    rng = np.random.default_rng(seed)
    states = range(first, first + n_states)

    def outcomes():
        return [
            (p, int(rng.choice(states)), float(rng.integers(-3, 6)), bool(rng.random() < 0.2))
            for p in rng.dirichlet([2] * 3)
        ]

    table = {s: {a: outcomes() for a in range(n_actions)} for s in states}
    return Own(table, [0.7, 0.3] + [0] * (n_states - 2), first)


class Plain:
    """Dense arrays by state and action: the mean reward, the moves that go on, and the endings."""

    def __init__(self, table, start):
        self.keys = list(table)
        number = {key: i for i, key in enumerate(self.keys)}
        shape = len(table), len(table[self.keys[0]])
        self.rewards, self.ends = np.zeros(shape), np.zeros(shape)
        self.moves = np.zeros((*shape, len(table)))
        self.start = np.array([start.get(key, 0.0) for key in self.keys])
        for s, a in np.ndindex(shape):
            for p, successor, reward, terminated in table[self.keys[s]][a]:
                self.rewards[s, a] += p * reward
                self.ends[s, a] += p * terminated
                self.moves[s, a, number[successor]] += p * (not terminated)

    @classmethod
    def of(cls, env):
        base = env.unwrapped
        return cls(base.P, dict(zip(base.P, base.initial_state_distrib, strict=True)))

    @classmethod
    def rationed(cls, env, rate, b_max, idle, spends=None):
        """Its keys are the observations of a `TokenBucket` with random refill."""
        base = env.unwrapped
        actions = range(base.action_space.n)

        def key(tokens, held, state):
            return (tokens, held, state) if idle == "hold" else (tokens, state)

        def outcomes(tokens, held, state, action):
            price = 0 if action == held else 1 if spends is None else spends[action]
            if price > tokens:
                action, price = held, 0
            return [
                (p * q, key(min(tokens - price + arrives, b_max), action, successor), reward, ends)
                for p, successor, reward, ends in base.P[state][action]
                for arrives, q in [(0, 1 - rate), (1, rate)]
            ]

        table = {
            key(tokens, held, state): [outcomes(tokens, held, state, a) for a in actions]
            for tokens in range(b_max + 1)
            for held in (actions if idle == "hold" else [idle])
            for state in base.P
        }
        starts = zip(base.P, base.initial_state_distrib, strict=True)
        return cls(table, {key(0, 0, state): p for state, p in starts})

    def total(self, slots, discount=1.0, agent=None):
        """The expected return: the best, or that of a function of the slot and the observation."""
        values = np.zeros(len(self.keys))
        for slot in reversed(range(slots)):
            values = self._pick(self.rewards + discount * self.moves @ values, agent, slot)
        return self.start @ values

    def per_step(self, agent=None):
        """The long-run cost with restarts, by relative value iteration."""
        moves = self.moves + self.ends[..., None] * self.start
        values = np.zeros(len(self.keys))
        for _ in range(3000):
            change = self._pick(self.rewards + moves @ values, agent, 0) - values
            values += change / 2
        return -self.start @ change

    def _pick(self, action_values, agent, slot):
        if agent is None:
            return action_values.max(axis=1)
        return action_values[np.arange(len(self.keys)), [agent(slot, key) for key in self.keys]]
