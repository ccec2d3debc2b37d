"""Draws the picture of docs/how-it-works.md from a policy that it trains."""

import tempfile
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from numpy.typing import NDArray

from pisrl_torch import Config, GymDomain, PlusOptions, load_policy, train
from pisrl_torch.policy.file import read_policy
from pisrl_torch.report import style

Vector = NDArray[np.float64]
PICTURE = Path(__file__).parents[1] / "docs" / "images" / "known_space.png"
WALL, FAR_OFF, STEPS = 1.5, (-2.6, 0.0), 70


class Cart(gymnasium.Env[Vector, Vector]):
    """It earns more the nearer it stands to a wall."""

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = gymnasium.spaces.Box(-1.0, 1.0, (1,), np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Vector, Any]:
        super().reset(seed=seed)
        self.state = self.np_random.uniform((-0.8, -0.3), (0.0, 0.3))
        return self.state, {}

    def step(self, action: Vector) -> tuple[Vector, float, bool, bool, Any]:
        speed = self.state[1] + 0.2 * action[0] + self.np_random.normal(0, 0.01)
        self.state = np.array([self.state[0] + 0.2 * speed, speed])
        return self.state, self.state[0], False, False, {}


def to_the_middle(state: Vector) -> float:
    return -0.4 * state[0] - 0.9 * state[1]


def draw(path: Path) -> Figure:
    policy, cart = load_policy(path, teacher=to_the_middle), Cart()
    cart.reset(seed=0)
    cart.state, states, risks = np.array(FAR_OFF), [], []
    for _ in range(STEPS):
        decision = policy.act(cart.state)
        states.append(cart.state)
        risks.append(float(decision.risk))
        cart.step(decision.action)
    figure = style.new_figure(3.8)
    plane, shares = figure.subplots(1, 2, width_ratios=[5, 3])
    grid = np.stack(np.meshgrid(np.linspace(-2.9, 1.8, 300), np.linspace(-1.1, 1.3, 200)), -1)
    trust = 1 - np.asarray(policy.assess(grid.reshape(-1, 2)).risk).reshape(grid.shape[:2])
    greens = LinearSegmentedColormap.from_list("trust", ["white", "#a8dab5"])
    figure.colorbar(plane.pcolormesh(*grid.transpose(2, 0, 1), trust, cmap=greens), label="trust")
    cases = read_policy(path).policy.cases
    assert cases is not None
    plane.plot(*cases.states.numpy().T, ".", color=style.KNOWN, markersize=2, label="cases")
    plane.axvline(WALL, color=style.LIMIT, linestyle=":", label="the wall, a named limit")
    track, taught = np.array(states), np.array(risks) > 0.5
    plane.plot(*track.T, color="black", linewidth=0.5)
    plane.plot(*track[taught].T, "o", color=style.TEACHER, markersize=4, label="the teacher acts")
    plane.plot(*track[~taught].T, "o", color=style.LEARNED, markersize=4, label="the policy acts")
    plane.set(xlabel="position", ylabel="speed", title="Where the correction may act")
    plane.legend(loc="lower left", fontsize=8)
    shares.plot(risks, color=style.TEACHER)
    shares.set(xlabel="step", ylabel="the teacher's share", title="The hand-over in that episode")
    style.tidy(shares)
    return figure


def main() -> None:
    limits = {0: [None, WALL]}
    domain = GymDomain(entry_point=Cart, teacher=to_the_middle, max_steps=50, limits=limits)
    config = Config(algorithm=PlusOptions(), runs=1, steps=4000, pictures=False)
    with tempfile.TemporaryDirectory() as folder:
        PICTURE.write_bytes(style.png(draw(train(domain, config, folder).policy_files[0])))


if __name__ == "__main__":
    main()
