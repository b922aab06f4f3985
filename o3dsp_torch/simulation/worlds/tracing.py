"""The ray tracer: each ray's direct return, and one bounce."""

import math
from typing import Any, NamedTuple

from ...kernels.compiling import inlined, kernel

PLANE, BOX, BALL, CYLINDER = range(4)  # a plane faces along its z, and a cylinder stands along its y
NOISE_SIDE = 16
_GRAZING = 0.1  # the least share of its light that a slanted surface returns, since none is quite matt
_NEAREST_GAIN = 30.0  # of a near surface over a far one, from range alone
_WIDEST_SPAN = 25.0  # of one ray's ranges

Vector = tuple[float, float, float]


class Solids(NamedTuple):
    """Arrays with a row for each."""

    kind: Any
    axes: Any  # (N, 3, 3): its own x, y and z
    half: Any  # (N, 3): its extent along those
    radius: Any  # of a sphere around it
    albedo: Any
    gloss: Any  # the share of the light that it mirrors at a grazing angle
    paint: Any  # (N, 3): the log contrast of its pattern, the pattern's size, and its sharpness
    relief: Any  # (N, 2): the height of its bumps, and their size


class Lighting(NamedTuple):
    reach: float  # beyond which there is only sky
    usual: float  # the range at which a white surface returns 1
    falloff: float  # the power of range with which returns fall: 2, or 0 under a beam that evens them out
    shading: float  # the power of the slant's cosine with which they fall
    scatter: float  # the share of a matt surface's bounce that is traced
    width: float  # of a ray, in radians


@inlined
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def _along(start: Vector, direction: Vector, length: float) -> Vector:
    return (
        start[0] + length * direction[0],
        start[1] + length * direction[1],
        start[2] + length * direction[2],
    )


@inlined
def _unit(a: Vector) -> Vector:
    return _along((0.0, 0.0, 0.0), a, 1 / math.sqrt(_dot(a, a) + 1e-30))


@inlined
def _row(table: Any, k: int) -> Vector:
    return table[k, 0], table[k, 1], table[k, 2]


@inlined
def _mixed(rows: Any, a: Vector) -> Vector:
    return _along(
        _along(_along((0.0, 0.0, 0.0), _row(rows, 0), a[0]), _row(rows, 1), a[1]), _row(rows, 2), a[2]
    )


@inlined
def _local(solids: Solids, k: int, a: Vector) -> Vector:
    """In the frame in which the solid reaches from -1 to 1."""
    axes, half = solids.axes[k], _row(solids.half, k)
    return (
        _dot(_row(axes, 0), a) / half[0],
        _dot(_row(axes, 1), a) / half[1],
        _dot(_row(axes, 2), a) / half[2],
    )


@inlined
def _slab(start: float, step: float) -> tuple[float, float]:
    middle, half = -start / (step + 1e-30), 1 / abs(step + 1e-30)
    return middle - half, middle + half


@inlined
def _round(start: Vector, step: Vector) -> tuple[float, float]:
    speed = _dot(step, step) + 1e-30
    middle = -_dot(start, step) / speed
    nearest = _along(start, step, middle)
    inside = 1 - _dot(nearest, nearest)
    half = math.sqrt(inside / speed) if inside > 0 else -1.0
    return middle - half, middle + half


@inlined
def _entry(kind: int, start: Vector, step: Vector) -> tuple[float, Vector]:
    """Where a ray enters a solid, or a negative length, and the normal there."""
    if kind == PLANE:
        return -start[2] / (step[2] + 1e-30), (0.0, 0.0, 1.0)
    if kind == BALL:
        enter, leave = _round(start, step)
        return enter if enter < leave else -1.0, _along(start, step, enter)
    (enter, leave), normal = _slab(start[1], step[1]), (0.0, 1.0, 0.0)
    for axis in range(0, 3 if kind == BOX else 1, 2):
        if kind == BOX:
            (near, far), side = _slab(start[axis], step[axis]), (1.0 - axis / 2, 0.0, axis / 2)
        else:
            flat, level = (start[0], 0.0, start[2]), (step[0], 0.0, step[2])
            near, far = _round(flat, level)
            side = _along(flat, level, near)
        if near > enter:
            enter, normal = near, side
        leave = min(leave, far)
    return enter if enter < leave else -1.0, normal


@inlined
def _hit(
    solids: Solids, centres: Any, start: Vector, ray: Vector, reach: float, skip: int
) -> tuple[float, int, Vector]:
    """The range, number and normal of the first solid on a ray. The number is -1 for none."""
    found, normal = -1, (0.0, 0.0, 1.0)
    for k in range(len(centres)):
        away, radius = _along(start, _row(centres, k), -1.0), solids.radius[k]
        if k == skip or _dot(away, away) - _dot(away, ray) ** 2 > radius * radius:
            continue
        length, facing = _entry(solids.kind[k], _local(solids, k, away), _local(solids, k, ray))
        if 0 < length < reach:
            half = _row(solids.half, k)
            reach, found, normal = length, k, (facing[0] / half[0], facing[1] / half[1], facing[2] / half[2])
    normal = _unit(_mixed(solids.axes[max(found, 0)], normal))
    return reach, found, normal if _dot(normal, ray) < 0 else _along((0.0, 0.0, 0.0), normal, -1.0)


@inlined
def _noise(table: Any, point: Vector, size: float) -> float:
    """Smooth within `size`, with a standard deviation of about 1."""
    x, y, z = point[0] / size, point[1] / size, point[2] / size
    i, j, k, total = math.floor(x), math.floor(y), math.floor(z), 0.0
    for corner in range(8):
        a, b, c = i + (corner & 1), j + (corner >> 1 & 1), k + (corner >> 2)
        weight = (1 - abs(x - a)) * (1 - abs(y - b)) * (1 - abs(z - c))
        total += weight * table[a & (NOISE_SIDE - 1), b & (NOISE_SIDE - 1), c & (NOISE_SIDE - 1)]
    return 1.8 * total


@inlined
def _albedo(solids: Solids, k: int, noise: Any, spot: Vector) -> float:
    contrast, size, sharpness = _row(solids.paint, k)
    if not contrast:
        return solids.albedo[k]
    pattern = min(max(sharpness * _noise(noise, spot, size), -2.0), 2.0)
    return solids.albedo[k] * math.exp(contrast * pattern)


@inlined
def _lit(lighting: Lighting, length: float, cosine: float) -> float:
    gain = min((lighting.usual / length) ** lighting.falloff, _NEAREST_GAIN)
    return gain * max(cosine, _GRAZING) ** lighting.shading


@kernel
def trace(
    solids: Solids,
    centres: Any,
    camera: tuple[Any, Any],
    rays: tuple[Any, Any],
    noise: Any,
    lighting: Lighting,
    found: Any,
) -> None:
    """Fills `found` (steps, rays, 8): range, returns, span, solid, albedo, and the bounce's first three.

    centres: (steps, N, 3) of the solids.
    camera: its places (steps, 3) and its axes (steps, 3, 3).
    rays: their directions (rays, 3) in the camera, and a random unit vector for each one's bounce.
    """
    for step in range(len(found)):
        eye = _row(camera[0], step)
        for n in range(found.shape[1]):
            ray, out = _mixed(camera[1][step], _row(rays[0], n)), found[step, n]
            length, k, normal = _hit(solids, centres[step], eye, ray, lighting.reach, -1)
            if k < 0:
                continue
            point, cosine = _along(eye, ray, length), max(-_dot(normal, ray), 1e-3)
            spot = _along(point, _row(centres[step], k), -1.0)
            albedo = _albedo(solids, k, noise, spot)
            bump = (
                solids.relief[k, 0] * _noise(noise, spot, -solids.relief[k, 1])
                if solids.relief[k, 0]
                else 0.0
            )
            span = min(length * lighting.width * math.sqrt(1 - min(cosine, 1.0) ** 2) / cosine, _WIDEST_SPAN)
            out[0], out[1], out[2] = length + bump, albedo * _lit(lighting, length, cosine), span
            out[3], out[4] = k, albedo

            # The laser also lights what this point reflects, and that light arrives later.
            gloss = solids.gloss[k]
            if gloss:
                onward = _along(_along(ray, normal, 2 * cosine), _row(rays[1], n), 0.04)
                share = gloss * (0.15 + 0.85 * (1 - cosine) ** 3)
            elif lighting.scatter:
                onward, share = _along(normal, _row(rays[1], n), 0.99), lighting.scatter * min(albedo, 2.0)
            else:
                continue
            onward = _unit(onward)
            apart, other, normal = _hit(solids, centres[step], point, onward, lighting.reach, k)
            if other >= 0:
                beam = _along(_along(point, onward, apart), eye, -1.0)
                distance = math.sqrt(_dot(beam, beam))
                delay = (apart + distance - length) / 2
                out[7] = span if gloss else 4 + 1.5 * delay  # one ray stands for all directions
                out[5] = length + bump + (delay if gloss else max(delay, out[7] / 2))
                out[6] = (
                    share
                    * solids.albedo[other]
                    * _lit(lighting, distance, abs(_dot(normal, beam)) / distance)
                )
