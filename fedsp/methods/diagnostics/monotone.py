"""Noticing that F is not monotone, which in a custom oracle usually means a wrong sign."""

import numpy as np

from fedsp.errors import quoted
from fedsp.geometry.sets import Box, Everywhere, Simplex
from fedsp.geometry.space import Block, Space
from fedsp.geometry.units import balanced_scale
from fedsp.methods.base import Context, Measured, Remark
from fedsp.methods.evaluate import secant
from fedsp.vectors import Matrix, Vector, dot, norm

Pair = tuple[Vector, Vector]  # a point, and F there
_HELD = 1e-4  # of the terms in its row of F; a smaller push may be rounding
_CONCAVE = 0.02  # of the largest entry
_SYMMETRIC = 1e-2  # of the largest entry


def sign_evidence(space: Space, pairs: list[Pair], earlier: Vector | None = None) -> Vector | None:
    """The least cosine of ΔF and Δz as they are, and then with each block's sign turned."""
    (z, value), rows = pairs[0], [] if earlier is None else [earlier]
    for other, other_value in pairs[1:]:
        run, rise = other - z, other_value - value
        if secant(1.0, norm(run), 1e3 * z) and norm(rise) > 1e-6 * norm(value):
            by_block = np.array([dot(run[part], rise[part]) for _, part in space.parts])
            rows.append((by_block.sum() - 2 * np.append(0, by_block)) / (norm(run) * norm(rise)))
    return np.min(rows, axis=0) if rows else None


def is_monotone(evidence: Vector | None) -> bool:
    return evidence is None or evidence[0] > -0.01


def sign_warning(space: Space, evidence: Vector | None, what: str) -> str:
    """Only if turning one block's sign mends all that was seen: F may be merely not convex."""
    if evidence is None or is_monotone(evidence) or not (mends := evidence[1:] > -1e-6).any():
        return ""
    suspect = space.blocks[np.flatnonzero(mends)[-1]].name
    return (
        f"{what} is not monotone, so the answer may be no saddle point."
        f" Check the sign of block {quoted(suspect)}:"
        " for min over x and max over y, the oracle must return (∇ₓf, −∇ᵧf)"
    )


def _among_free_moves(space: Space, found: Measured, jacobian: Matrix) -> Matrix:
    """The Jacobian in balanced units, along the directions that the sets leave open."""
    scale = balanced_scale(jacobian)
    # F holds these entries against their bounds, so the curvature in them does not matter.
    is_held = space.spread(isinstance(block.set, Box) for block in space.blocks) > 0
    is_held &= space.descend(found.point, found.value, space.evened(scale) ** 2) == found.point
    is_held &= np.abs(found.value) > _HELD * (np.abs(jacobian) @ np.abs(found.point))
    directions = np.diag(np.where(is_held, 0.0, scale))
    for block, part in space.parts:
        if isinstance(block.set, Simplex):  # only moves within it count
            directions[part] -= directions[part].mean(axis=0)
    return directions.T @ jacobian @ directions


def block_at_no_minimum(context: Context, found: Measured, jacobian: Matrix) -> str | None:
    """A block whose owner would gain by a small move, although F is 0."""
    space = context.space
    reduced = _among_free_moves(space, found, jacobian)
    if not (context.has_players or _is_from_a_function(space, reduced)):
        return None
    for block, part in space.parts:
        own = reduced[part, part]
        is_open = isinstance(block.set, Box | Everywhere)  # other sets curve, or hide their faces
        if is_open and np.linalg.eigvalsh(own + own.T)[0] < -_CONCAVE * np.abs(reduced).max():
            return block.name
    return None


def jacobian_remark(context: Context, found: Measured, jacobian: Matrix) -> Remark | None:
    """`sign_warning`, from the Jacobian at the answer."""
    space = context.space
    reduced = _among_free_moves(space, found, jacobian)

    def least(turned: Block | None) -> float:
        signed = space.spread(-1 if b is turned else 1 for b in space.blocks)[:, None] * reduced
        return float(np.linalg.eigvalsh(signed + signed.T)[0] / (np.abs(reduced).max() or 1.0))

    if (as_given := least(None)) > -_CONCAVE:
        return None
    suspects = [least(block) + 1e-3 if len(space.blocks) <= 8 else -1.0 for block in space.blocks]
    if warning := sign_warning(space, np.array([as_given, *suspects]), "F"):
        return Remark(warning, is_warning=True)
    # An operator that is no gradient of a min-max problem has no other solution than this.
    if context.has_players or not _is_from_a_function(space, reduced):
        return None
    return Remark("F is not monotone at the answer, which is therefore only a stationary point")


def _is_from_a_function(space: Space, jacobian: Matrix) -> bool:
    """Whether each pair of blocks is symmetric or skew, and each block symmetric in itself."""
    starts, allowed = [part.start for _, part in space.parts], _SYMMETRIC * np.abs(jacobian).max()
    symmetric, skew = (
        np.maximum.reduceat(np.maximum.reduceat(np.abs(rest), starts), starts, axis=1) <= allowed
        for rest in (jacobian - jacobian.T, jacobian + jacobian.T)
    )
    return bool(symmetric.diagonal().all() and (symmetric | skew).all())
