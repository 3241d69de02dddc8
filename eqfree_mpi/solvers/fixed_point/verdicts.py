"""Why a search for a fixed point gave up, and what to try."""

RAN_AWAY = "the iteration ran away; only Newton finds an unstable fixed point"
UNSETTLED = (
    "the iteration does not settle. The fixed point may be unstable, absent or very slow to "
    "attract; try the method newton"
)
UNCERTIFIED = (
    "the error bar cannot be trusted, as independent differences keep contradicting the Jacobian "
    "on which it rests. Try a tighter tolerance, which takes larger samples"
)
SINGULAR = (
    "the Jacobian is singular, as far as differences can tell, so no single fixed point stands "
    "out. That is so at a bifurcation, or if the state has a conserved quantity: leave such out, "
    "or lengthen the burst"
)


def stubborn(residual: float) -> str:
    return (
        f"the residual will not vanish: it stays near {residual:.1e}. There may be no fixed point "
        "nearby, as beyond a fold. Try another first guess, or the method renormalize to see where "
        "the dynamics leads"
    )


def too_fine(bound: float) -> str:
    return (
        f"the simulator's own rounding allows no bound below about {bound:.1e}. Ask for less, or "
        "run it in higher precision"
    )


def out_of_steps(limit: int) -> str:
    return f"the limit of {limit} Newton steps was reached"


def snes_stopped(reason: str) -> str:
    return f"SNES stopped on its own test, {reason}"


def uncertified(limit: str) -> str:
    return (
        f"{limit}, and no fixed point has stood out from the noise so far. There may be none, or "
        "a slow mode may need a longer burst"
    )
