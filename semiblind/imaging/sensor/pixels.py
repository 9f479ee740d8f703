"""Finding and mending bad pixels, and measuring noise. Each frame is judged on its own."""

import torch
from torch import Tensor, nn

_SPIKE_HEIGHT = 5.0  # in units of the local roughness, which is σ for plain noise
_NORMAL_MAD = 0.6745


def inpaint(frames: Tensor, bad: Tensor) -> Tensor:
    """Replace bad pixels by a smooth interpolation of the good ones around them."""
    planes, holes = (x.reshape(-1, 1, *frames.shape[-2:]) for x in (frames, bad))
    return _fill(planes.masked_fill(holes, 0), holes).view(frames.shape)


def _fill(planes: Tensor, holes: Tensor) -> Tensor:
    """Fill large holes from a binned copy, then relax towards the mean of the neighbours."""
    if planes.shape[-2:] == (1, 1):
        return planes
    window = [min(size, 2) for size in planes.shape[-2:]]
    light, share = (
        nn.functional.avg_pool2d(x, window, ceil_mode=True) for x in (planes, (~holes).to(planes))
    )
    coarse = _fill(light / share.clamp(min=0.1), share == 0)
    guess = nn.functional.interpolate(coarse, planes.shape[-2:], mode="bilinear")
    for _ in range(4):
        planes = torch.where(holes, guess, planes)
        guess = sum(_neighbours(planes, -1, 1) + _neighbours(planes, -2, 1), planes * 0) / 4
    return torch.where(holes, guess, planes)


def find_spikes(frames: Tensor) -> Tensor:
    """True for pixels far above their neighbours, such as hot pixels and cosmic rays."""
    steps = [(frames - _neighbours(frames, dim, 1)[0]).abs() for dim in (-1, -2)]
    roughness = _median(_median((steps[0] + steps[1]) / 2, 1), 3)
    # Where most counts are equal the roughness is zero, but one more count is still no spike.
    quantum = torch.where(steps[0] > 0, steps[0], torch.inf).amin((-2, -1), keepdim=True)
    floor = quantum.maximum(1e-5 * frames.abs().mean((-2, -1), keepdim=True))
    roughness = roughness.maximum(floor)
    first, _, third = _highest_neighbours(frames)
    # A track has two bright neighbours. So has a thin line of real light, but that has wings.
    wings = third - _median(_median(frames, 1), 2)
    track = (frames - third > _SPIKE_HEIGHT * roughness) & (
        wings < 0.01 * (frames - third) + 2 * roughness
    )
    return track | (frames - first > _SPIKE_HEIGHT * roughness)


def noise_level(frames: Tensor, where: Tensor | None = None) -> Tensor:
    """The standard deviation of white noise: of each frame, or of all the pixels in `where`.

    A second difference along both axes removes a smooth scene, and the median ignores edges.
    """
    rough = frames
    for dim in (-1, -2):
        before, after = _neighbours(rough, dim, 1)
        rough = before + after - 2 * rough
    sizes = rough.abs().flatten(1) if where is None else rough[~dilate(~where)].abs()
    if not sizes.numel():
        return frames.new_zeros(sizes.shape[:-1])
    return sizes.median(-1).values / (6 * _NORMAL_MAD)


def find_plateau(frames: Tensor) -> float | None:
    """The value at which a frame seems clipped, going by a crowd at the top of its range."""
    for frame in frames.flatten(1):
        low, top = frame.aminmax()
        at_top = frame == top
        if (crowd := at_top.count_nonzero()) >= 10:
            below = frame.masked_fill(at_top, -torch.inf).max()
            if top - below < (top - low) / 3 and crowd >= 5 * (frame == below).count_nonzero():
                return float(top)
    return None


def dilate(mask: Tensor) -> Tensor:
    """Grow a mask by one pixel, diagonals included."""
    for dim in (-1, -2):
        before, after = _neighbours(mask, dim, 1)
        mask = mask | before | after
    return mask


def _highest_neighbours(frames: Tensor) -> list[Tensor]:
    """The three highest of each pixel's eight neighbours."""
    above, below = _neighbours(frames, -2, 1)
    sides = (side for row in (above, frames, below) for side in _neighbours(row, -1, 1))
    highest = [torch.full_like(frames, -torch.inf)] * 3
    for value in (above, below, *sides):
        for rank, held in enumerate(highest):
            highest[rank], value = held.maximum(value), held.minimum(value)
    return highest


def _median(frames: Tensor, reach: int) -> Tensor:
    """A median of three along each axis: near enough the median of nine, and far cheaper."""
    for dim in (-1, -2):
        before, after = _neighbours(frames, dim, reach)
        frames = frames.clamp(before.minimum(after), before.maximum(after))
    return frames


def _neighbours(x: Tensor, dim: int, reach: int) -> tuple[Tensor, Tensor]:
    """The pixels `reach` before and after each. At an edge, the other neighbour stands in."""
    size = x.shape[dim]
    if size < 2 * reach:
        return x, x
    head, tail = x.narrow(dim, reach, reach), x.narrow(dim, size - 2 * reach, reach)
    padded = torch.cat([head, x, tail], dim)
    return padded.narrow(dim, 0, size), padded.narrow(dim, 2 * reach, size)
