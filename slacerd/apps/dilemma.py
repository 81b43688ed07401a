"""The Prisoner's Dilemma, the paper's test application (section 4)."""

from dataclasses import dataclass

from slacerd.errors import InputError
from slacerd.settings import Settings, setting


@dataclass(frozen=True)
class Payoffs(Settings):
    """Defaults are from the paper, section 6.3."""

    temptation: float = setting(1.9, "T: the payoff for defecting on a cooperator.")
    reward: float = setting(1.0, "R: the payoff when both cooperate.")
    punishment: float = setting(0.0002, "P: the payoff when both defect.")
    sucker: float = setting(0.0001, "S: the payoff for cooperating with a defector.")

    def __post_init__(self) -> None:
        super().__post_init__()
        t, r, p, s = self.temptation, self.reward, self.punishment, self.sucker
        if not (t > r > p > s and 2 * r > t + s):
            raise InputError(
                f"the payoffs T={t}, R={r}, P={p}, S={s} are no dilemma; choose --temptation > "
                "--reward > --punishment > --sucker, with 2R > T + S"
            )
