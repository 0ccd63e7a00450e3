"""The kinds of transport problem."""

import enum


class Kind(enum.Enum):
    """What decides how much mass moves. Stored results and exported programs hold the values.

    Weights are shares that sum to one, except in the last four kinds. In the unbalanced ones, each
    unit of unmoved mass costs lam.
    """

    CAPPED = "capped"  # Mass that would cost more than 2 * lam is rejected.
    PARTIAL = "partial"  # Exactly `mass` moves, and lam is infinite.
    FLOORED = "floored"  # As CAPPED, but at least `mass` moves.
    UNBALANCED = "unbalanced"
    UNBALANCED_PARTIAL = "unbalanced partial"
    UNBALANCED_FLOORED = "unbalanced floored"
    PENALISED = "penalised"  # KL penalties of rho_x and rho_y tie the marginals to any weights.


def kind_of(has_lam: bool, has_mass: bool, unbalanced: bool) -> Kind:
    if not has_mass:
        return Kind.UNBALANCED if unbalanced else Kind.CAPPED
    if has_lam:
        return Kind.UNBALANCED_FLOORED if unbalanced else Kind.FLOORED
    return Kind.UNBALANCED_PARTIAL if unbalanced else Kind.PARTIAL


def is_unbalanced(kind: Kind) -> bool:
    return kind in (Kind.UNBALANCED, Kind.UNBALANCED_PARTIAL, Kind.UNBALANCED_FLOORED)


def terms_of(kind: Kind) -> tuple[str, ...]:
    """The fields of a `Problem` that hold this kind's numbers, one for each problem of a batch."""
    if kind is Kind.PENALISED:
        return ("lam", "rho_x", "rho_y")
    if kind in (Kind.PARTIAL, Kind.UNBALANCED_PARTIAL):
        return ("mass",)
    if kind in (Kind.FLOORED, Kind.UNBALANCED_FLOORED):
        return ("lam", "mass")
    return ("lam",)
