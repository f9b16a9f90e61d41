"""A rate that swings about its mean: ``rate (1 + swing sin(omega t))``."""

from __future__ import annotations

from dataclasses import dataclass

from flint import arb


@dataclass(frozen=True)
class Swing:
    """With no ``depth`` the rate is constant, and the time stays out of the model."""

    depth: float = 0.0
    omega: float = 2.0

    def parameters(self) -> dict[str, float]:
        return {"swing": self.depth, "omega": self.omega} if self.depth else {}

    def formula(self, rate: str) -> str:
        return f"{rate} * (1 + swing * sin(omega * t))" if self.depth else rate

    def counterweight(self, rate: str, swinging: str) -> str:
        """``rate``, moved against the ``swinging`` one so that their sum is constant."""
        return f"{rate} - {swinging} * swing * sin(omega * t)" if self.depth else rate

    def integral(self, time: float, decay: float | arb = 0.0) -> arb:
        """The factor's integral up to ``time``, each moment fading at the rate ``decay``."""
        t, k, omega = arb(time), arb(decay), arb(self.omega)
        steady = t if k.is_zero() else -(-k * t).expm1() / k
        sine, cosine = (omega * t).sin_cos()
        wave = (k * sine - omega * cosine + omega * (-k * t).exp()) / (k * k + omega * omega)
        return steady + self.depth * wave


STEADY = Swing()
