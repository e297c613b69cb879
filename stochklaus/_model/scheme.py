"""How a step is taken."""

from dataclasses import KW_ONLY, dataclass

from stochklaus._tools import checks
from stochklaus._tools.checks import set_fields

SAMPLERS = ("auto", "stencil", "fft")
UPTAKES = ("explicit", "stabilized", "implicit", "centred")


@dataclass(frozen=True)
class Scheme:
    """The semi-implicit Euler-Maruyama scheme. The defaults are the paper's.

    With D the three-point second difference, and C the central first difference
    or, if d=0, the upwind one::

        (1 + dt (1 - d D - slope C)) u' = u + dt (a - u v²)
        (1 + dt (m - D))             v' = v + dt u v² + sigma v ΔW

    Parameters
    ----------
    dt : float
        The time step.
    sampler : {"auto", "stencil", "fft"}
        How ΔW is drawn: as a moving average, or by circulant embedding. Both
        have the same law. "auto" takes the stencil if it has at most 32 taps, or 96
        on a plane.
    normalize_noise : bool
        Divide the sampled covariance by h Σ q(jh), so that a coarse grid does
        not make the noise stronger.
    uptake : {"explicit", "stabilized", "implicit", "centred"}
        "stabilized" adds 4 dt (a/m)² (u' - u) to the left of the water equation.
        That keeps every steady state and allows a larger dt at no cost. If the
        rainfall changes, a is its level over the last few plant lifetimes.

        "implicit" keeps u and v positive and finite for any sigma and dt::

            (1 + dt (1 + v² - d D - slope C)) u' = u + dt a
            (1 + dt (m - D)) v' = v exp(sigma ΔW - sigma² Var(ΔW) / 2) + dt u' v²

        "centred" is for long steps on coarse grids. It has that water equation, and::

            (1 - dt (E + c) / 2) (v' - v) = dt (E v - m v + u' v²) + sigma v ΔW

        Here E = D / (1 + h² D / 12) is of fourth order, and c = m / 5 stands for the
        growth that offsets E on a pattern's slow modes.

    Notes
    -----
    For a `Model`, each field's diffusion, advection and constant linear decay are
    implicit. "stabilized" damps each field but the biomass by four times its other
    losses at the uniform state. "implicit" takes every term that is negative and has
    the field as a factor, and a field sees the new values of those before it.
    """

    dt: float = 0.02
    _: KW_ONLY
    sampler: str = "auto"
    normalize_noise: bool = True
    uptake: str = "explicit"

    def __post_init__(self) -> None:
        set_fields(
            self,
            dt=checks.positive("dt", self.dt),
            sampler=checks.one_of("sampler", self.sampler, SAMPLERS),
            normalize_noise=checks.flag("normalize_noise", self.normalize_noise),
            uptake=checks.one_of("uptake", self.uptake, UPTAKES),
        )


DEFAULT_SCHEME = Scheme()
