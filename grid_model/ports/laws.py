"""How the power of each port depends on its voltage."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np

from feederflex_base.arrays import Floats

PIECES = 4


@dataclass(frozen=True)
class Laws:
    """A port injects  P · g[0](v) + jQ · g[1](v),  where v is its squared voltage in pu.

    g has four pieces, and may bend or jump at the knees between them. On each piece

        g(v) = constant + linear · v + curved · v ** exponent

    so constant power is 1, an impedance is v, and a constant current is v ** 0.5. The last axis
    of each array runs over the ports, and the four terms have the shape (2, PIECES, ports).
    """

    knees: Floats
    """Three for each port, rising. A knee belongs to the piece below it, and may be 0 or inf."""
    constant: Floats
    linear: Floats
    curved: Floats
    exponent: Floats
    floor: Floats
    """The law is known only for v above this."""

    @classmethod
    def polynomial(cls, constant: Floats, current: Floats, impedance: Floats) -> Self:
        """The same at every voltage. Each share has the shape (2, ports)."""
        count = constant.shape[1]
        terms = constant, impedance, current, np.full((2, count), 0.5)
        constant, linear, curved, exponent = (np.stack([term] * PIECES, axis=1) for term in terms)
        knees = np.full((PIECES - 1, count), np.inf)
        return cls(knees, constant, linear, curved, exponent, np.zeros(count))

    @classmethod
    def joined(cls, *parts: Self) -> Self:
        names = (field.name for field in fields(cls))
        return cls(*(np.concatenate([getattr(p, name) for p in parts], axis=-1) for name in names))

    @cached_property
    def spans(self) -> tuple[Floats, Floats]:
        """Where each piece begins, and where it ends."""
        none = np.zeros_like(self.knees[:1])
        return np.vstack([none, self.knees]), np.vstack([self.knees, none + np.inf])

    @cached_property
    def jumps(self) -> Floats:
        """By how much g jumps at each knee."""
        real = (self.knees > 0) & np.isfinite(self.knees)
        knees = np.where(real, self.knees, 1.0)
        sides = self.at(knees)[0], self.at(np.nextafter(knees, np.inf))[0]
        return np.asarray(real * np.abs(sides[1] - sides[0]).max(axis=0))

    def on_pieces(self, v: Floats) -> tuple[Floats, Floats]:
        """As `at`, but by the formula of each piece, at a v of its own."""
        return _with_slope(v, *self._terms)

    def at(self, v: Floats) -> tuple[Floats, Floats]:
        """g and its slope, each with one more axis than v, for P and Q."""
        count = v.shape[-1]
        piece = (v[..., None, :] > self.knees).sum(axis=-2, dtype=np.intp)
        index = piece * count + np.arange(count)
        return _with_slope(v, *(term.reshape(2, -1).take(index, axis=1) for term in self._terms))

    @cached_property
    def _terms(self) -> list[Floats]:
        """Without the exponent if each curve is a root, which is common and far cheaper."""
        terms = self.constant, self.linear, self.curved, self.exponent
        are_roots = np.all((self.exponent == 0.5) | (self.curved == 0))
        return [np.ascontiguousarray(term) for term in terms[: 3 if are_roots else 4]]


def _with_slope(
    v: Floats, constant: Floats, linear: Floats, curved: Floats, exponent: Floats | float = 0.5
) -> tuple[Floats, Floats]:
    curve = curved * v**exponent
    return constant + linear * v + curve, linear + exponent * curve / v
