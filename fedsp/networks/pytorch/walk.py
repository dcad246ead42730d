"""A round's local steps, on flat float32 tensors that stay on the module's device.

The point and c go there once, and cᵢ and the move come back once. No step waits for the device.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fedsp.core.parallel import BLOCK
from fedsp.core.sets import Box
from fedsp.core.vectors import Indices, Matrix, Vector32
from fedsp.networks.adam import TINY, Moments, young
from fedsp.networks.local_steps import Course, SiteAdam
from fedsp.networks.pytorch.batches import import_torch, seeded
from fedsp.networks.pytorch.device import Resident, to_device, to_host
from fedsp.networks.pytorch.weights import Weights

# Fills a tensor with the gradient on some rows, and returns a tensor of each player's loss
Gradient = Callable[[Indices, Any], Any]


def walk(
    weights: Weights,
    find_gradient: Gradient,
    x: Vector32,
    before: SiteAdam | None,
    course: Course,
    mean_gradient: Vector32,
    move: Vector32,
) -> tuple[SiteAdam, Matrix]:
    """As `Walks` describes it."""
    torch = import_torch()
    start = to_device(x, weights.home)
    point = start.clone()
    walker = _Walker(point, before, course)
    gradient = torch.empty_like(walker.total)
    losses = []
    with seeded(course.seed, weights.device), weights.holding(point) as held, torch.enable_grad():
        first_buffers = weights.buffers()
        for rows in course.batches:
            losses.append(find_gradient(rows, gradient))
            walker.step(gradient)
            held.follow()
        point -= start
        point[gradient.numel() :] = weights.buffers() - first_buffers
    steps = len(course.batches)
    walker.total /= steps
    to_host(torch.mul(walker.total, course.weight, out=gradient), mean_gradient)
    to_host(point.mul_(course.weight), move)
    losses_by_step = np.empty((steps, len(course.lengths)))
    to_host(torch.stack(losses), losses_by_step)
    following = SiteAdam(
        gradient=Resident(walker.total),
        momentum=Resident(walker.moments.momentum),
        squares=Resident(walker.moments.squares),
        steps=walker.steps,
    )
    return following, losses_by_step


class _Walker:
    """Adam along the corrected gradient, within the sets. It moves `point` in place."""

    def __init__(self, point: Any, before: SiteAdam | None, course: Course) -> None:
        torch = import_torch()
        device = point.device
        common = to_device(course.common, device)
        if before is None:
            zeros = Resident(torch.zeros_like(common))
            before = SiteAdam(zeros, zeros, zeros)
        momentum = Resident.on(before.momentum, device)
        # Copies, as the site may have to go back to its earlier state
        self.moments = Moments(momentum.clone(), Resident.on(before.squares, device).clone())
        self.total = torch.zeros_like(common)  # of the gradients
        self.steps = before.steps
        self._point = point
        self._course = course
        self._correction = common - Resident.on(before.gradient, device)
        self._share = common.new_ones(())  # of the step
        if course.is_cautious and before.steps:
            slope = self.moments.squares.sqrt().sum() / young(before.steps) + TINY
            size = _clipped(self._correction.abs(), course.clip).sum()  # as the squares' terms were
            self._share /= 1 + size / slope
        # A GPU takes a player at once, and the CPU as much as stays in its cores' caches.
        longest = BLOCK * torch.get_num_threads() if point.is_cpu else common.numel()
        self._blocks = list(_blocks(course, longest))
        self._roots = common.new_empty(min(longest, common.numel()))
        self._projections = [
            _projection(block.set, point[part])
            for block, part in course.space.parts
            if not block.is_free
        ]

    def step(self, gradient: Any) -> None:
        """`gradient` is spoilt."""
        torch = import_torch()
        course = self._course
        self.steps += 1
        self.total += gradient
        gradient += self._correction
        _clipped(gradient, course.clip)
        correction = course.rule.correction(self.steps)
        for block, length in self._blocks:
            direction = gradient[block]
            moments = Moments(self.moments.momentum[block], self.moments.squares[block])
            roots = self._roots[: direction.numel()]
            course.rule.direction(torch, direction, moments, moments, roots, self.steps)
            self._point[block].addcmul_(direction, self._share, value=-length * correction)
        for project in self._projections:
            project()


def _clipped(vector: Any, longest: float) -> Any:
    """The vector, shortened in place unless `longest` is 0."""
    if longest:
        vector *= (longest / import_torch().linalg.vector_norm(vector)).clamp_(max=1)
    return vector


def _blocks(course: Course, longest: int) -> Iterator[tuple[slice, float]]:
    """Stretches of the trainable entries, each within one player, with that player's step."""
    start = 0
    for size, length in course.lengths:
        end = start + size
        for at in range(start, end, longest):
            yield slice(at, min(at + longest, end)), length
        start = end


def _projection(region: Any, entries: Any) -> Callable[[], object]:
    """What puts some entries back in their set. Any set but a box does that on the host."""
    if isinstance(region, Box):
        lower = entries.new_tensor(region.lower)
        upper = entries.new_tensor(region.upper)
        return lambda: entries.clamp_(lower, upper)
    return lambda: entries.copy_(entries.new_tensor(region.project(entries.cpu().double().numpy())))
